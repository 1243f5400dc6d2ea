"""The paper's experiments, and a race against PyTorch's hooks. `reproduce.py` runs them."""
