"""The part that runs the GPU tests: pytest's, CTest's, and a few under compute-sanitizer."""

import importlib.util
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

from gpu_report import BUILD, ROOT, CannotRunError, build
from gpu_report.processes import Command
from gpu_report.runner import PartRun

GPU_PROGRAMS = ["codec_gpu_test", "nccl_gpu_test"]
CPU_PROGRAM = "codec_cpu_test"
_PYTEST_RESULTS, _CTEST_RESULTS = BUILD / "pytest.xml", BUILD / "ctest.xml"
# A test gets the mark directly, or from tests/python/devices.py.
_HAS_GPU_TESTS = re.compile(r"mark\.gpu\b|^(from|import) devices\b", re.MULTILINE)

# Between them, these take every method through encoding and decoding, alone and in a batch.
_SANITIZED = [
    "PiecesInOneBatchAreCodedAsEachAlone",
    "SeveralPayloadsDecodeToTheirWeightedSum",
    "LowRankKeepsItsWarmStartThroughZerosAndNans",
    "ALowRankMatrixIsRecovered",
]


def run_tests(run: PartRun) -> None:
    """The three suites run side by side, since none of them is timed."""
    _PYTEST_RESULTS.unlink(missing_ok=True)
    _CTEST_RESULTS.unlink(missing_ok=True)
    commands = {}
    for suite in (_pytest, _ctest, _sanitizer):
        try:
            commands[suite] = suite(run)
        except CannotRunError as error:
            run.add_problem(str(error))

    outcomes = run.execute(*commands.values())
    for (suite, command), outcome in zip(commands.items(), outcomes, strict=True):
        if suite is _sanitizer:
            add_googletest(run, command.name, outcome.lines)
            started = {x.rpartition(".")[2] for x in outcome.lines if x.startswith("[ RUN ")}
            if unstarted := [name for name in _SANITIZED if name not in started]:
                run.add_problem(f"{command.name} did not run {', '.join(unstarted)}.")
            continue
        add_junit(run, command.name, _PYTEST_RESULTS if suite is _pytest else _CTEST_RESULTS)
        if suite is _ctest and run.machine.gpus:
            add_googletest(run, "GoogleTest's cases in those programs", outcome.lines)


def _pytest(run: PartRun) -> Command:
    build.require_package()
    mark = "gpu" if run.machine.gpus else "on_cpu"
    # The other files import frameworks, which are slow to load and need not be installed.
    files = sorted((ROOT / "tests/python").glob("test_*.py"))
    files = [path for path in files if _HAS_GPU_TESTS.search(path.read_text(encoding="utf-8"))]
    arguments = [sys.executable, "-m", "pytest", *map(str, files), "-m", f"{mark} and not soak"]
    arguments += ["-v", "--tb=short", "--durations=10", "--continue-on-collection-errors"]
    arguments += ["-p", "no:cacheprovider", f"--junitxml={_PYTEST_RESULTS}"]
    workers = min(run.machine.cores // 4, 4)  # Each starts two or three ranks.
    if workers > 1 and importlib.util.find_spec("xdist"):
        # The tests of one file may share a launch of their ranks, so they go to one worker.
        arguments += ["-n", str(workers), "--dist", "loadfile"]
    return Command(f"pytest -m {mark}", arguments)


def _ctest(run: PartRun) -> Command:
    # The label also covers the test of installing, which needs no device.
    names = f"^({'|'.join(GPU_PROGRAMS)})$"
    arguments = ["ctest", "--test-dir", str(BUILD), "-L", "gpu", "-R", names, "--no-tests=error"]
    arguments += ["--verbose", "--parallel", "2", "--output-junit", str(_CTEST_RESULTS)]
    return Command("ctest -L gpu", arguments)


def _sanitizer(run: PartRun) -> Command:
    selection = "--gtest_filter=" + ":".join(f"*.{name}" for name in _SANITIZED)
    if not run.machine.gpus:
        return Command("The sanitizer's cases, on the CPU", [build.program(CPU_PROGRAM), selection])
    # Atomo checks the result of each call itself, and cuSOLVER makes some that are meant to fail.
    sanitizer = ["compute-sanitizer", "--error-exitcode", "1", "--report-api-errors", "no"]
    return Command("compute-sanitizer", [*sanitizer, build.program(GPU_PROGRAMS[0]), selection])


def add_junit(run: PartRun, suite: str, results: Path) -> None:
    try:
        cases = list(ElementTree.parse(results).iter("testcase"))
    except (OSError, ElementTree.ParseError):
        return run.add_problem(f"{suite} left no results. The log shows how far it came.")

    def names_with(*tags: str) -> list[str]:
        return [x.attrib["name"] for x in cases if any(child.tag in tags for child in x)]

    cases = [case for case in cases if "name" in case.attrib]  # An interrupted one has no name.
    failed, skipped = names_with("failure", "error"), names_with("skipped")
    passed = len(cases) - len(failed) - len(skipped)
    run.add_row({"suite": suite, "passed": passed, "failed": len(failed), "skipped": len(skipped)})
    if not cases:
        run.add_problem(f"{suite} ran no test.")
    if failed:
        run.add_problem(f"{suite} failed: {', '.join(failed)}")
    if skipped and run.machine.gpus:
        run.add_problem(f"{suite} skipped, although there is a GPU: {', '.join(skipped)}")


def add_googletest(run: PartRun, suite: str, lines: list[str]) -> None:
    """A case may skip itself here, as the suites do for numbers of ranks that it does not suit."""
    found = re.findall(r"\[ +(OK|FAILED|SKIPPED) +\] (\S+?),? .*\(\d+ ms\)", "\n".join(lines))
    passed, failed, skipped = (
        sorted({name for verdict, name in found if verdict == wanted})
        for wanted in ("OK", "FAILED", "SKIPPED")
    )
    counts = {"passed": len(passed), "failed": len(failed), "skipped": len(skipped)}
    run.add_row({"suite": suite, **counts})
    if failed or not passed:
        run.add_problem(f"{suite} failed: {', '.join(failed) or 'no case passed'}")
