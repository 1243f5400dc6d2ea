"""Every use of a private name of PyTorch or of a framework, each behind a function.

Nothing here looks a private name up at import, so a release that drops one breaks only the feature
that needs it. `features.py` lists the names by feature, and tests/python/test_compat.py states what
each function must return. The rest of Atomo uses public names alone.
"""
