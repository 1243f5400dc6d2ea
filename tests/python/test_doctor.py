"""The command line, and `atomo doctor`."""

import os
import re
import shutil
import subprocess
import sys

import pytest
import torch

import atomo
from atomo.__main__ import main
from atomo._cli import doctor, self_check
from atomo._loader import native


def test_doctor_describes_the_installation_and_passes():
    # A job's own settings must not reach the check.
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "absent0", "RANK": "5", "WORLD_SIZE": "8"}
    command = [sys.executable, "-m", "atomo", "doctor"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=180)
    assert done.returncode == 0, done.stderr
    facts = {line[:14].strip(): line[15:] for line in done.stdout.splitlines()}
    assert facts["Atomo"] == atomo.__version__
    assert facts["Adapter"] == native.__file__
    assert facts["torch"].startswith(torch.__version__)
    assert facts["Vector target"] == native.vector_target()
    assert ("built with it" in facts["CUDA"]) == native.built_with_cuda()
    assert facts["MPI"].endswith(shutil.which("mpirun") or "only the C++ library needs one")
    checked = re.findall(r"^(\S+) +ratio .* error (\S+), expected (\S+)$", done.stdout, re.M)
    assert [own[0] for own in checked] == [
        "dense",
        "qsgd:bits=4",
        "hadamard:bits=2",
        "spectral:s=16",
    ]
    for _, measured, expected in checked:
        assert float(measured) == pytest.approx(float(expected), rel=0.05, abs=1e-12)
    assert re.search(r"^  fully_shard +yes$", done.stdout, re.MULTILINE)
    assert done.stdout.endswith("The self-check passed.\n")


@pytest.mark.parametrize(
    ("rank_1", "timeout", "expected"),
    [
        ("sys.exit('no route')", 60, ["Rank 1 wrote:\nno route", "rank 1 ended with status 1"]),
        ("os.kill(os.getpid(), 9)", 60, ["rank 1 ended with signal 9"]),
        ("time.sleep(600)", 0.3, ["not finished after 0.3 s", "--timeout"]),
    ],
)
def test_a_failed_rank_is_reported_and_none_is_left(monkeypatch, capsys, rank_1, timeout, expected):
    script = f"import os, sys, time\n{rank_1} if sys.argv[1] == '1' else time.sleep(600)"
    monkeypatch.setattr(doctor, "_RANK_COMMAND", (sys.executable, "-c", script))
    monkeypatch.setattr(doctor, "FEATURES", [])  # They would import the frameworks.
    started, popen = [], subprocess.Popen

    def record(*args, **kwargs):
        started.append(popen(*args, **kwargs))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", record)
    assert main(["doctor", f"--timeout={timeout}"]) == 1
    shown = capsys.readouterr()
    assert all(part in shown.err for part in expected), shown.err
    assert "passed" not in shown.out
    assert [process.returncode is None for process in started[-2:]] == [False, False]


GRADIENTS = torch.randn(2, 64, 96, generator=torch.Generator().manual_seed(0))
STATS = {"dense_bytes": 7, "payload_bytes": 1}


def estimates_by(method):
    codec = atomo.Codec(method)
    means = [
        sum(codec.decode(codec.encode(own, 2 * step + rank)) for rank, own in enumerate(GRADIENTS))
        for step in range(64)
    ]
    return torch.stack(means).div(2).repeat(2, 1, 1, 1)


@pytest.mark.parametrize(
    ("fault", "payload_bytes", "message"),
    [
        (lambda estimates: estimates.mul_(2), 1, "must agree within 5%"),
        (lambda estimates: estimates[:, 3, 0, 0].fill_(torch.nan), 1, "squared error nan"),
        (lambda estimates: estimates[1, 3, 0, 0].add_(1e-3), 1, "the ranks' gradients differ"),
        (lambda estimates: estimates.mul_(0.97), 1, "biased"),
        (lambda estimates: None, 7, "ratio is only 1.00"),
    ],
)
def test_the_check_catches_planted_faults(fault, payload_bytes, message):
    method = "qsgd:bits=4"
    estimates = estimates_by(method)
    assert "ratio  7.0" in self_check.verify(method, estimates, GRADIENTS, STATS)
    fault(estimates)
    with pytest.raises(RuntimeError, match=message):
        self_check.verify(method, estimates, GRADIENTS, {**STATS, "payload_bytes": payload_bytes})


@pytest.mark.parametrize(
    ("method", "in_truth"),
    [
        ("qsgd:bits=4", "qsgd:levels=6"),
        ("qsgd:bits=4", "qsgd:levels=8"),
        ("qsgd:bits=4", "qsgd:block=256"),
        ("hadamard:bits=2", "hadamard:bits=3"),
        ("spectral:s=16", "spectral:s=15"),
        ("spectral:s=16", "spectral:s=17"),
        ("dense", "qsgd:levels=32767"),
    ],
)
def test_an_unbiased_coder_with_another_variance_is_caught(method, in_truth):
    self_check.verify(method, estimates_by(method), GRADIENTS, STATS)
    with pytest.raises(RuntimeError, match=r"squared error \S+, expected \S+; they must agree"):
        self_check.verify(method, estimates_by(in_truth), GRADIENTS, STATS)


@pytest.mark.soak
def test_doctor_fails_if_the_hook_codes_with_a_level_too_few(monkeypatch, capsys):
    script = (
        "import sys, atomo; from atomo._cli import self_check; register = atomo.register\n"
        "atomo.register = lambda model, own: register(model, own.replace('bits=4', 'levels=6'))\n"
        "self_check._main(*sys.argv[1:])"
    )
    monkeypatch.setattr(doctor, "_RANK_COMMAND", (sys.executable, "-c", script))
    monkeypatch.setattr(doctor, "FEATURES", [])
    assert main(["doctor"]) == 1
    assert re.search(r"qsgd:bits=4: squared error 0.03\d+, expected 0.02", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["nurse"], "doctor"),
        *((["doctor", f"--timeout={bad}"], f"above 0, not '{bad}'") for bad in ("0", "nan", "x")),
    ],
)
def test_bad_arguments_name_what_is_valid(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err


def test_doctor_says_why_a_gpu_cannot_be_used(monkeypatch):
    def refuse(device):
        if device.type == "cuda":
            raise ValueError("it was compiled for CUDA 13")

    monkeypatch.setattr(native, "require_supported_device", refuse)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "a GPU")
    for count in (0, 1):
        monkeypatch.setattr(torch.cuda, "device_count", lambda count=count: count)
        assert ("compiled for CUDA 13" in doctor._cuda()) == bool(count)
