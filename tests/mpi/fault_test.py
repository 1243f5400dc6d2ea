"""What the ranks of faulty_job report, under Open MPI or MPICH.

Usage: fault_test.py MPIRUN FAULTY_JOB VERSION
With ATOMO_EVERY_VICTIM=1 in the environment, each rank in turn suffers each fault.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

MPIRUN, JOB, VERSION = sys.argv[1:4]
IS_MPICH = "HYDRA" in subprocess.check_output([MPIRUN, "--version"], text=True)
FAULTS = ["kill", "freeze", "cut"]
CASES = [("kill", 0), ("freeze", 1), ("cut", 2)]
if os.environ.get("ATOMO_EVERY_VICTIM"):
    CASES = [(fault, victim) for fault in FAULTS for victim in range(3)]
TIMEOUT = 3
LATEST = 1.6 * TIMEOUT  # Clearly less than two.
PHASES = 17


def outcomes_of(arguments, reporting):
    """Each (rank, phase, seconds, message), once the ranks in `reporting` have ended."""
    # By default Open MPI ends the whole job as soon as a rank dies.
    environment = {"OMPI_MCA_orte_enable_recovery": "1", "OMPI_MCA_odls_base_sigkill_timeout": "0"}
    outcomes, processes, waiting = [], [], set(reporting)
    with subprocess.Popen(
        [MPIRUN, *map(str, arguments)],
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as launcher:
        for line in launcher.stdout:
            match line.rstrip().split("|"):
                case "process", number:
                    with contextlib.suppress(ProcessLookupError):
                        processes.append(os.pidfd_open(int(number)))
                case "outcome", rank, phase, seconds, message:
                    outcomes.append((int(rank), phase, float(seconds), message))
                case "ended", rank:
                    waiting.discard(int(rank))
            if not waiting:
                break
        for process in processes:
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(process, signal.SIGKILL)
            os.close(process)
        launcher.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            launcher.wait(3)
        launcher.kill()  # Open MPI's launcher can deadlock in its clean-up after killed ranks.
    assert not waiting, f"ranks {waiting} died or hung, after {outcomes}"
    return outcomes


def suffer(case):
    fault, victim = case
    ranks = [rank for rank in range(3) if rank != victim or fault == "cut"]
    # MPICH ends the job when a rank is killed, whatever its options, so a shell stays in its place.
    shell = ["sh", "-c", '"$@"; exec sleep 120', "sh"] if IS_MPICH else []
    return ranks, outcomes_of(["-n", 3, *shell, JOB, fault, victim, 1000 * TIMEOUT], ranks)


class Faults(unittest.TestCase):
    def test_every_other_rank_throws_in_time(self):
        with ThreadPoolExecutor(3) as pool:
            runs = list(pool.map(suffer, CASES))
        for case, (ranks, outcomes) in zip(CASES, runs, strict=True):
            assert len(outcomes) == PHASES * len(ranks), (case, outcomes)
            for rank, phase, seconds, message in outcomes:
                names = "reduce to the server|broadcast" if "dedicated" in phase else "all-reduce"
                named = re.match(f"Atomo's ({names}) failed on rank {rank}: .*rank", message)
                assert named, (case, phase, message)
                assert seconds < LATEST, (case, phase, seconds, message)

    def test_all_ranks_name_another_version(self):
        other = re.sub(r"\d", "9", VERSION)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "other_version")
            program = Path(JOB).read_bytes()
            copy.write_bytes(program.replace(f"\0{VERSION}\0".encode(), f"\0{other}\0".encode()))
            copy.chmod(0o700)
            outcomes = outcomes_of(["-n", 2, JOB, "none", ":", "-n", 1, copy, "none"], range(3))
        words = f"0 has 'Atomo version: {VERSION}' where rank 2 has 'Atomo version: {other}'"
        assert [words in message for *_, message in outcomes] == [True] * 3, outcomes


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1])
