"""The GPU report's runner, with small programs in place of its parts."""

import hashlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gpu_report import (
    ROOT,
    ROW_MARK,
    CannotRunError,
    machine,
    pack,
    processes,
    record,
    runner,
    tables,
    testing,
)
from gpu_report.processes import Command
from gpu_report.runner import Part

CARD = machine.Machine("NVIDIA H100", 1, ["90"], "580", "Xeon", 16, "3.12", "2.11", "2", "13", None)


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    monkeypatch.setattr(processes, "GRACE_SECONDS", 0.2)


def shell(script):
    return Command("shell", ["sh", "-c", script])


def printing(row, then="true"):
    return shell(f"echo '{ROW_MARK}{json.dumps(row)}'; {then}")


def report(folder, seconds=60, **parts):
    parts = [Part(name, run, 20) for name, run in parts.items()]
    runner.run_parts(parts, CARD, folder, started=time.monotonic(), seconds=seconds)
    return record.load(folder / "gpu-report.json")["parts"]


def test_a_time_limit_ends_every_process_of_a_command():
    script = "trap '' INT; sleep 60 & echo $!; setsid sleep 60 & echo $!; echo $$; wait"
    (outcome,) = processes.run([shell(script)], 1, lambda *_: None)
    assert outcome.failure == "reached the time limit"
    assert [Path("/proc", pid).exists() for pid in outcome.lines] == [False] * 3


def test_a_failed_rank_ends_its_peers(tmp_path):
    command = shell('[ "$NCCL_HOSTID" = rank1 ] && exit 3; exec sleep 60')
    result = report(tmp_path, training=lambda run: run.execute_ranks(2, command))["training"]
    assert result["problems"] == [
        "shell, rank 0 lost another rank.",
        "shell, rank 1 ended with status 3.",
    ]


def test_only_ranks_that_share_a_device_pose_as_separate_hosts():
    assert "NCCL_HOSTID" not in runner.rank_variables(1, ranks=2, gpus=2, port=1)
    assert len({runner.rank_variables(rank, 3, 2, 1)["NCCL_HOSTID"] for rank in range(3)}) == 3


def test_one_failure_stops_no_other_part(tmp_path):
    results = report(
        tmp_path,
        build=lambda run: run.execute(Command("configure", [tmp_path / "absent"])),
        training=lambda run: run.execute(printing({"method": "dense"}, then="kill -SEGV $$")),
        tests=lambda run: 1 / 0,
        coding=lambda run: run.execute(printing({"method": "tight", "problem": "biased"})),
        step=lambda run: run.execute(printing({"method": "tight", "step_ms": float("nan")})),
    )
    assert [part["status"] for part in results.values()] == ["failed"] * 4 + ["passed"]
    assert "could not start" in results["build"]["problems"][0]
    assert "Segmentation fault" in results["training"]["problems"][0]
    assert results["training"]["rows"] == [{"method": "dense"}]
    assert "ZeroDivisionError" in results["tests"]["problems"][0]
    assert results["coding"]["problems"] == ["tight: biased"]
    assert "tight (FAILED)" in (tmp_path / "gpu-report.txt").read_text()
    assert results["step"]["rows"][0]["step_ms"] is None
    assert len(list(tmp_path.iterdir())) == 3


def test_a_row_is_on_disk_while_its_program_still_runs(tmp_path):
    wait = f"until grep -q early {tmp_path}/gpu-report.json; do sleep 0.05; done"
    results = report(tmp_path, step=lambda run: run.execute(printing({"method": "early"}, wait)))
    assert results["step"]["status"] == "passed"


def test_parts_share_the_time_that_is_left(tmp_path):
    parts = [Part("first", print, 10), Part("second", print, 30)]
    assert [runner.time_limit(parts, left, 1) for left in (400, 20, 5)] == [100, 10, 5]
    assert runner.time_limit(parts[1:], 400, 1) == 400
    results = report(tmp_path, seconds=0, step=lambda run: run.execute(shell("true")))
    assert "No time was left" in results["step"]["problems"][0]


def test_a_skipped_test_fails_the_part_where_there_is_a_gpu(tmp_path):
    junit = tmp_path / "junit.xml"
    junit.write_text('<a><testcase name="x"/><testcase name="y"><skipped/></testcase></a>')
    result = report(tmp_path, tests=lambda run: testing.add_junit(run, "pytest", junit))["tests"]
    assert result["rows"] == [{"suite": "pytest", "passed": 1, "failed": 0, "skipped": 1}]
    assert result["problems"] == ["pytest skipped, although there is a GPU: y"]


def test_googletests_verdicts_are_counted_once_for_all_ranks(tmp_path):
    lines = ["2: [       OK ] A.B/0 (3 ms)"] * 2
    lines += ["[  FAILED  ] A.C/1, where GetParam() = (2, 3) (10 ms)", "[  FAILED  ] 1 test"]
    result = report(tmp_path, tests=lambda run: testing.add_googletest(run, "x", lines))["tests"]
    assert result["rows"] == [{"suite": "x", "passed": 1, "failed": 1, "skipped": 0}]
    assert result["problems"] == ["x failed: A.C/1"]


def command_line(*arguments, **variables):
    return subprocess.run(
        [sys.executable, "-m", "gpu_report", *arguments],
        env={**os.environ, "PYTHONPATH": str(ROOT / "benchmarks"), **variables},
        capture_output=True,
        text=True,
    )


def test_tables_are_made_from_the_json(tmp_path):
    row = {"model": "GPT-2", "method": "tight", "step_ms": 51.234, "added_ms": 1.5}
    report(tmp_path, step=lambda run: run.add_row(row))
    text = command_line("--tables", tmp_path / "gpu-report.json").stdout
    assert text == (tmp_path / "gpu-report.txt").read_text()
    assert text.startswith("# Atomo on NVIDIA H100\n")
    assert "| GPT-2 | tight | 51.23 | +1.50 |" in " ".join(text.split())
    assert tables.summary(record.load(tmp_path / "gpu-report.json")) in text


@pytest.mark.parametrize(("content", "advice"), [('{"format": 2}', "format 2"), ("[", "name a")])
def test_a_file_that_is_no_report_of_this_format_gets_one_line(tmp_path, content, advice):
    (tmp_path / "other.json").write_text(content)
    done = command_line("--tables", tmp_path / "other.json")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert advice in done.stderr


def test_a_missing_toolkit_gets_one_line(tmp_path):
    done = command_line(PATH=str(tmp_path))
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "install the CUDA toolkit" in done.stderr


def test_a_missing_gpu_gets_one_line(monkeypatch):
    facts = {"torch": "2.11.0+cu130", "cuda": "13.0", "nccl": "2.28.9", "devices": []}
    monkeypatch.setattr(machine.shutil, "which", lambda name: name)
    monkeypatch.setattr(machine, "_output_of", lambda *_: json.dumps(facts))
    with pytest.raises(CannotRunError, match=r"^torch sees no GPU: .* pass --cpu .*\Z"):
        machine.inspect(cpu=False)


def test_a_missing_packed_file_gets_one_line(monkeypatch, tmp_path):
    monkeypatch.setattr(pack, "OFFLINE", tmp_path)
    with pytest.raises(CannotRunError, match=r"^\S+Highway\S+ is missing .* --pack.*\Z"):
        pack.require_packed()


def test_only_an_archive_with_the_right_checksum_is_packed(tmp_path):
    (tmp_path / "wrong").write_bytes(b"other")
    (tmp_path / "right").write_bytes(b"sources")
    urls = [(tmp_path / name).as_uri() for name in ("absent", "wrong", "right")]
    release = pack.Release("Library", urls[2], hashlib.sha256(b"sources").hexdigest(), "")
    assert pack.download(release, urls) == b"sources"
    with pytest.raises(CannotRunError, match="wrong: wrong checksum"):
        pack.download(release, urls[:2])


def test_the_build_refuses_a_mirrors_damaged_archive(tmp_path):
    mirror = tmp_path / pack.releases()[0].path.name
    mirror.write_bytes(b"damaged")
    options = ["-DCMAKE_DISABLE_FIND_PACKAGE_hwy=ON", f"-DATOMO_HIGHWAY_URL={mirror.as_uri()}"]
    done = subprocess.run(["cmake", "-S", ROOT, "-B", tmp_path, *options], capture_output=True)
    assert done.returncode != 0
    assert pack.releases()[0].sha256.encode() in done.stdout + done.stderr
