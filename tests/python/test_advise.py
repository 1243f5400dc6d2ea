import argparse
import subprocess
import sys

import pytest

from atomo._cli.advise import command
from atomo._cli.advise.forecast import Bucket, Link, Profile, bits_per_second

MODEL = """
import torch

def bare():
    return torch.nn.Sequential(torch.nn.Linear(500, 1000), torch.nn.Linear(1000, 500))

def with_batch():
    return bare(), torch.ones(2, 500)
"""


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "net.py").write_text(MODEL)
    return path


def advise(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([*map(str, arguments)]))


def rows_of(output):
    lines = output.split("\n\n")[1].splitlines()[1:]
    return {line.rsplit(None, 4)[0]: line.rsplit(None, 4)[1:] for line in lines}


def test_the_forecast_hides_the_wire_behind_the_backward_pass_and_the_coding():
    profile = Profile("", 10, 0.5, [Bucket(2, 300, 1), Bucket(8, 200, 1)], 1, None)
    assert profile.step_seconds(Link(1e9)) == 10.5
    assert profile.step_seconds(Link(100)) == 11  # Only the last bucket shows, less its coding.
    assert profile.step_seconds(Link(10)) == 10 + (2 + 50) - 9
    assert profile.step_seconds(Link(1e9, core_seconds_a_byte=0.01)) == 15.5


def test_buckets_wait_for_their_round_trips_together():
    profile = Profile(
        "", 10, 0, [Bucket(2, 0, 0, round_trips=2), Bucket(8, 0, 0, round_trips=1)], 1, None
    )
    assert profile.step_seconds(Link(1, round_trip=3)) == 10 + 3
    assert profile.step_seconds(Link(1, round_trip=100)) == 10 + (2 + 200) - 8


def test_a_long_link_costs_a_ring_more_round_trips(source, tmp_path, capsys):
    options = ["--ranks", 8, "--ranks-per-host", 2, "--link", "10gbit", "--latency", "100 s"]
    options += ["--repeats", 1, "--plot", tmp_path / "plot.png", "--methods", "qsgd"]
    assert advise(f"{source}:with_batch", *options) == 0
    steps = [float(row[0]) for row in rows_of(capsys.readouterr().out).values()]
    assert steps == pytest.approx([6e5, 6e5, 2e5], rel=0.03)


def test_rates_as_people_write_them():
    assert [*map(bits_per_second, ["100mbit", "2.5 Gbit/s", "1Gbps"])] == [1e8, 2.5e9, 1e9]


@pytest.mark.parametrize("ranks", [2, 16])
def test_a_slow_link_costs_what_the_bytes_say(source, tmp_path, capsys, ranks):
    plot = tmp_path / "plot.png"
    options = ["--ranks", ranks, "--link", "10kbit", "--plot", plot, "--repeats", 1]
    assert advise(f"{source}:with_batch", *options, "--methods", "qsgd") == 0
    rows = rows_of(capsys.readouterr().out)
    assert list(rows) == ["plain DDP", "fp16 hook", "qsgd:bits=4"]
    ring_ms = 2 * (ranks - 1) / ranks * 4.006e6 * 8 / 0.95e4 * 1e3
    for row, ratio in zip(rows.values(), [1, 2, 7.45], strict=True):
        assert float(row[0]) == pytest.approx(ring_ms / ratio, rel=0.03)
        assert float(row[2]) == pytest.approx(ratio, rel=0.02)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_host_sends_one_payload_for_all_its_ranks(source, tmp_path, capsys):
    options = ["--ranks", 16, "--ranks-per-host", 8, "--link", "10kbit", "--repeats", 1]
    options += ["--plot", tmp_path / "plot.png", "--methods", "qsgd"]
    assert advise(f"{source}:with_batch", *options) == 0
    speed_up = float(rows_of(capsys.readouterr().out)["qsgd:bits=4"][1])
    assert speed_up == pytest.approx(7.45 * 2 * 15 / 16, rel=0.03)


def test_under_torchrun_it_measures_the_link(source, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr"]
    torchrun += ["127.0.0.1", "--nproc-per-node", "2", "-m", "atomo", "advise"]
    options = [f"{source}:bare", "--input", "2,500", "--repeats", "1"]
    done = subprocess.run([*torchrun, *options], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Mbit/s, as measured" in done.stdout
    assert len(rows_of(done.stdout)) == 2 + len(command.METHODS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("SOURCE:bare --input 2,500", "give --link"),
        ("SOURCE:bare --link 10MB/s", "not '10MB/s'"),
        ("SOURCE:bare --link 1gbit --latency 50", "such as 50ms or 200us, not '50'"),
        ("SOURCE:bare --link 1gbit", "returned no batch; give --input"),
        ("SOURCE:bare --link 1gbit --input 2,-1", "not '2,-1'"),
        ("SOURCE:bare --link 1gbit --ranks 1", "--ranks must be 2 or more"),
        ("SOURCE:bare --link 1gbit --ranks 99999999999", "--ranks must be at most 1048576"),
        ("SOURCE:bare --link 1gbit --methods “AUTO;variance=1.0”", "name the methods"),
        ("SOURCE:bare --link 1gbit --methods qsdg:bit=4", "did you mean 'qsgd'"),
        ("SOURCE:bare --link 1gbit --ranks 8 --ranks-per-host 3", "must divide the 8 ranks"),
        ("SOURCE:none --link 1gbit", "has no function 'none'"),
        ("no_such_module:f --link 1gbit", "cannot load no_such_module:f"),
        ("resnet --link 1gbit", "must be module:function"),
    ],
)
def test_bad_arguments(source, capsys, arguments, message):
    assert advise(*arguments.replace("SOURCE", str(source)).split()) == 2
    assert message in capsys.readouterr().err
