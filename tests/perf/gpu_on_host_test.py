"""The perf programs' GPU path, over stand-ins for NCCL and for a CUDA runtime with 8 devices.

Usage: gpu_on_host_test.py PROGRAM
"""

import os
import signal
import sys
import unittest

from jobs import COLLECTIVES, Job, torchrun_variables

PROGRAM = os.path.abspath(sys.argv[1])
SMALL = "-b 12K -e 12K"
SHARING = "# Ranks share a GPU"


def start(flags, variables, collective="all_reduce"):
    return Job([PROGRAM, collective], flags, variables)


class OnStandIns(unittest.TestCase):
    def test_a_gpu_for_each_rank(self):
        for collective, more in zip(COLLECTIVES, ["-o all", "-y 1", "-z 3 -m 2"], strict=True):
            job = start(f"{SMALL} --baseline {more}", torchrun_variables(3), collective).passed(3)
            assert job.of_devices("device") == [0, 1, 2]
            assert job.json["config"]["transport"] == "nccl"
            assert job.json["config"]["shared_device"] == "false"
            assert SHARING not in job.outputs[0]
            assert not any(entry.startswith("NCCL_") for entry in job.json["env"])

    def test_the_check_passes_for_every_kind_of_method(self):
        for method in ["spectral", "tight", "auto"]:
            start(f"{SMALL} --columns 32 --method {method}", torchrun_variables(2)).passed(2)

    def test_ranks_that_share_a_gpu(self):
        variables = torchrun_variables(2, NCCL_HOSTID="the same", NCCL_SOCKET_IFNAME="eth7")
        variables[1]["LOCAL_RANK"] = 8
        job = start(f"{SMALL} --baseline -I 1 -M 1", variables).passed(2)
        assert job.of_devices("device") == [0, 0]
        assert job.json["config"]["shared_device"] == "true"
        assert SHARING in job.outputs[0]
        assert "NCCL_SOCKET_IFNAME=lo" in job.json["env"]

    def test_groups_on_a_chosen_gpu(self):
        variables = torchrun_variables(3, NCCL_TESTS_DEVICE=5, NCCL_TESTS_SPLIT="MOD 2")
        job = start(f"{SMALL} --baseline", variables).passed(3)
        assert job.of_devices("device") == [5, 5, 5]
        assert job.of_devices("group") == [0, 1, 0]

    def test_a_gpu_that_one_rank_lacks(self):
        variables = torchrun_variables(2)
        variables[1]["NCCL_TESTS_DEVICE"] = 8
        job = start(SMALL, variables).finish()
        assert job.statuses == [2, 2]
        assert "on rank 1, NCCL_TESTS_DEVICE is 8; valid: 0 to 7" in job.errors[0]

    def test_sizes_stop_at_a_quarter_of_a_ranks_memory(self):
        job = start("-b 1G -e 2G --method dense", torchrun_variables(2, NCCL_TESTS_DEVICE=0))
        assert [int(row[0]) for row in job.passed(2).rows] == [128 << 10]
        assert "# Reducing maxBytes to 131072" in job.outputs[0]

    def test_a_rank_that_dies_or_freezes(self):
        # With no checks and many iterations, the signal all but surely comes during a collective.
        flags = "-b 1K -e 1K -N 0 -c 0 -n 50 --baseline"
        for sent, more, words in [
            (signal.SIGKILL, "", "rank 1 has left"),
            (signal.SIGSTOP, "-T 2", "within 2000 ms"),
        ]:
            job = start(f"{flags} {more}", torchrun_variables(2)).signal_after_a_row(1, sent)
            assert job.finish([0]).statuses == [3]
            assert words in job.errors[0]


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1])
