"""A rank ends promptly and cleanly, whatever ends it. exits.py has the cases."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from trainers import INTERFACES

RACY = ("work_in_flight", "exception_in_backward", "ctrl_c")
# Those that mostly wait come first, and so overlap.
CASES = [
    *(f"ctrl_c_with_a_frozen_peer/{interface}" for interface in INTERFACES),
    *(f"exception_with_a_frozen_peer/{name}" for name in ("wrapped", "backend", "horovod")),
    "ctrl_c_in_a_sparse_sum/register",
    "ctrl_c_then_a_checkpoint/hook",
    "caught_exception_with_a_frozen_peer/register",
    "deletion_with_a_frozen_peer/register",
    "a_handler_of_ones_own_keeps_a_late_peer/register",
    "a_ctrl_c_that_is_over_keeps_a_late_peer/register",
    "a_plain_exit_serves_a_late_peer/backend",
    *(f"{ending}/{name}" for ending in RACY for name in ("wrapped", "backend", "horovod")),
    *(
        f"{ending}/{name}"
        for ending in ("destroying_the_group", "returning")
        for name in INTERFACES
    ),
]


def run(folder, repeats, *cases):
    """For each run, its case and what was wrong with it."""
    command = [sys.executable, Path(__file__).with_name("exits.py"), folder, str(repeats), *cases]
    lines = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    assert len(lines) == repeats * len(cases)
    return [json.loads(line) for line in lines]


@pytest.fixture(scope="module")
def faults(tmp_path_factory):
    return dict(run(tmp_path_factory.mktemp("exits"), 1, *CASES))


@pytest.mark.parametrize("case", CASES)
def test_a_rank_ends_cleanly(faults, case):
    assert not faults[case], faults[case]


@pytest.mark.soak
@pytest.mark.parametrize("interface", ["hooks", "backend", "horovod"])
@pytest.mark.parametrize("endings", [RACY[:2], RACY[2:]], ids=["in_mid_backward", "ctrl_c"])
def test_a_racy_ending_is_clean_200_times(tmp_path, endings, interface):
    cases = [f"{ending}/{interface}" for ending in endings]
    faults = [fault for _, fault in run(tmp_path, 200 // len(cases), *cases) if fault]
    assert not faults, f"{len(faults)} were not. The first: {faults[0]}"
