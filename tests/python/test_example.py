"""The Fashion-MNIST example, and the pieces that the benchmarks stand on."""

import gzip
import subprocess
import sys
from pathlib import Path

import pytest

import fashion
import links
import resnet

EXAMPLE = Path(__file__).parents[2] / "examples" / "train_fashion_mnist.py"


def test_example_learns_and_compresses():
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    ranks = ["--local-addr=127.0.0.1", "--nproc-per-node=2"]
    command = [*torchrun, *ranks, EXAMPLE, "--steps=60", "spectral:s=3"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, check=False)
    assert done.returncode == 0, done.stderr
    method, accuracy, _, ratio, *_ = done.stdout.splitlines()[-1].split()
    assert method == "spectral:s=3"
    assert float(accuracy.rstrip("%")) > 60
    assert float(ratio.rstrip("x")) > 15


def test_download_keeps_only_a_whole_archive(tmp_path):
    archive = gzip.compress(bytes(range(256)) * 10)
    source, target = tmp_path / "source.gz", tmp_path / "cache" / "data.gz"
    source.write_bytes(archive[:-9])
    with pytest.raises(RuntimeError, match="apt-get install dataset-fashion-mnist"):
        fashion.download(source.as_uri(), target)
    assert not target.exists()
    source.write_bytes(archive)
    fashion.download(source.as_uri(), target)
    assert target.read_bytes() == archive


def test_benchmark_model_is_the_papers_size():
    assert sum(parameter.numel() for parameter in resnet.resnet18().parameters()) == 11_173_962


def test_link_rates():
    assert links.bits_per_second("2.5Gbit") == 2.5e9
    with pytest.raises(ValueError, match="100mbit or 1gbit, not 'fast'"):
        links.bits_per_second("fast")
