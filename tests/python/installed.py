"""The two-rank check that scripts/check-packaging runs on each install. It needs no pytest."""

import os
import sys
from pathlib import Path

import torch

import atomo
from ranks import run_ranks
from training import FORMS, Cnn, relative_error, same_bits, train, wrap


def train_every_way():
    methods = ("dense", "qsgd:bits=8", "spectral:s=3")
    runs = [[train(wrap(Cnn, method, form)[0]) for form in FORMS] for method in methods]
    return train(wrap(Cnn, None)[0]), runs


def main():
    package = Path(atomo.__file__).parent
    assert package.is_relative_to(sys.prefix), f"{package} is not the installed copy"
    assert (package / "py.typed").exists()

    (plain, runs), (_, others) = run_ranks(2, train_every_way)
    assert same_bits(runs, others)
    assert all(same_bits(*forms) for forms in runs)
    assert same_bits(runs[0][0], plain)
    assert 0 < relative_error(runs[1][0][-1], plain[-1]) < 0.02

    maps = Path("/proc/self/maps")
    mapped = maps.read_text().split() if maps.exists() else []
    highway = next((word for word in mapped if "/libhwy." in word), "linked statically")
    if "CONDA_PREFIX" in os.environ and Path(sys.prefix, "include/hwy").exists():
        assert Path(highway).is_relative_to(sys.prefix), f"conda's headers, but {highway}"
    print(f"ok: Atomo {atomo.__version__}, torch {torch.__version__}, Highway {highway}")


if __name__ == "__main__":
    main()
