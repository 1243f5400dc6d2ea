"""The perf programs, as a script that parses nccl-tests sees them.

Usage: perf_test.py MPIRUN FOLDER_OF_THE_PROGRAMS FAULTY_LINK_LIBRARY
"""

import json
import math
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

MPIRUN, PROGRAMS, FAULTY_LINK = sys.argv[1:4]
IS_MPICH = "HYDRA" in subprocess.check_output([MPIRUN, "--version"], text=True)
COLLECTIVES = ["all_reduce", "all_gather", "reduce_scatter"]
TIMING = ["time", "algbw", "busbw", "#wrong"]
USUAL = ["size", "count", "type", "redop", "root", *TIMING, *TIMING]


class Run:
    def __init__(self, collective, flags, ranks=3, environment=(), launcher_flags=()):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "out.json")
            program = [f"{PROGRAMS}/atomo_{collective}_perf", "-n", "2", "-J", path]
            # Open MPI lingers for seconds after a rank's non-zero status, unless it is told not to.
            launcher = ["env", "OMPI_MCA_odls_base_sigkill_timeout=0", MPIRUN, *launcher_flags]
            command = [*launcher, "-n", str(ranks), "env", *environment, *program, *flags.split()]
            done = subprocess.run(command, capture_output=True, text=True, timeout=120)
            self.json = json.loads(path.read_text()) if path.exists() else None
        self.status, self.output, self.errors = done.returncode, done.stdout, done.stderr
        lines = [line.split() for line in self.output.splitlines() if line]
        self.rows = [line for line in lines if line[0].isdigit()]
        self.names = next((line[1:] for line in lines if line[:2] == ["#", "size"]), [])


class PerfPrograms(unittest.TestCase):
    def test_methods_that_keep_state_are_checked_too(self):
        for collective, method in zip(COLLECTIVES, ["auto", "lowrank", "tight"], strict=True):
            run = Run(collective, f"-b 3M -e 3M --method {method}")
            assert run.status == 0, run.errors
            assert "# Out of bounds values : 0 OK" in run.output

    def test_columns_and_json_follow_the_formulas(self):
        for collective in COLLECTIVES:
            run = Run(collective, "-b 3K -e 3M -f 32 --baseline")
            assert run.status == 0, run.errors
            assert run.names == [*USUAL, "ratio", "relerr", "plain", "plainbw", "speedup"]
            assert "# Out of bounds values : 0 OK\n# Avg bus bandwidth    : " in run.output
            assert [int(row[0]) for row in run.rows] == [3 << 10, 3 << 15, 3 << 20]
            shards, factor = (1, 4 / 3) if collective == "all_reduce" else (3, 2 / 3)
            bandwidths = []
            for row, result in zip(run.rows, run.json["results"], strict=True):
                assert len(row) == len(run.names)
                assert int(row[1]) == result["count"] == result["size"] // 4 // shards
                assert row[2:5] == ["float", "none" if collective == "all_gather" else "sum", "-1"]
                for place, column in [("out_of_place", 5), ("in_place", 9)]:
                    timing = result[place]
                    assert abs(float(row[column]) - timing["time"]) <= 0.5
                    assert math.isclose(timing["alg_bw"], result["size"] / timing["time"] / 1e3)
                    assert math.isclose(timing["bus_bw"], timing["alg_bw"] * factor)
                    assert row[column + 3] == "0"
                    assert timing["nwrong"] == 0
                    bandwidths.append(timing["bus_bw"])
            # Half a byte an entry and a scale for each 128, in steps of 1/7 of their largest.
            assert math.isclose(float(run.rows[-1][13]), 32 / 4.25, rel_tol=0.01)
            assert 0.1 < float(run.rows[-1][14]) < 0.25
            mean = run.json["average_bus_bandwidth"]["bandwidth"]
            assert math.isclose(mean, sum(bandwidths) / len(bandwidths))
            assert run.json["out_of_bounds"] == {"count": 0, "okay": "true"}
            assert [device["rank"] for device in run.json["config"]["devices"]] == [0, 1, 2]

    def test_the_check_passes_for_every_kind_of_method(self):
        for method in ["dense", "spectral", "entry:draw=independent,exchange=server"]:
            flags = f"-b 0 -e 64K -i 64K -d all -o all -u 1 -c 2 -m 2 --method {method}"
            run = Run("all_reduce", flags)
            assert run.status == 0, run.output + run.errors
            assert len(run.rows) == 2 * 4 * 2
            assert all(row[8] == row[12] == "0" for row in run.rows)
            assert all((float(row[14]) < 0.01) == (method == "dense") for row in run.rows[1::2])

    def test_one_flipped_bit_on_the_link_is_counted(self):
        for collective in COLLECTIVES:
            run = Run(collective, "-b 64K -e 64K", 2, [f"LD_PRELOAD={FAULTY_LINK}"])
            assert run.status == 1
            # Each rank gets one message, in which the bit is part of one entry's level.
            assert run.rows[0][8] == run.rows[0][12] == "2"
            assert "# Out of bounds values : 2 FAILED" in run.output
            assert run.json["out_of_bounds"]["okay"] == "false"

    def test_the_optional_columns_and_the_least_bandwidth(self):
        flags = "-b 4K -e 4K -n 5 -I 1 -K 1 -C 1 -c 0 -N 2 -z 1 -a 3"
        run = Run("all_gather", flags, 2, ["NCCL_TESTS_MIN_BW=1e6"])
        assert run.status == 1
        assert run.json["average_bus_bandwidth"]["okay"] == "false"
        assert run.names[5:13] == ["cputime", *TIMING[1:], "i_min", "i_max", "i_p99", "i_cv%"]
        assert [row[8] for row in run.rows] == ["N/A", "N/A"]
        spread = run.json["results"][0]["in_place_per_iter"]
        assert len(spread["times_us"]) == 5
        assert spread["max_us"] == max(spread["times_us"][1:])

    def test_groups_of_different_sizes(self):
        for collective in COLLECTIVES:
            run = Run(collective, "-b 48K -e 48K --baseline", 3, ["NCCL_TESTS_SPLIT=MOD 2"])
            assert run.status == 0, run.errors
            assert [device["group"] for device in run.json["config"]["devices"]] == [0, 1, 0]
            assert run.json["config"]["transport"] == "mpi"
            shards = 1 if collective == "all_reduce" else 2
            assert run.json["results"][0]["count"] == (12 << 10) // shards

    def test_an_mpi_that_sees_only_one_of_the_launchers_processes(self):
        run = Run("all_reduce", "", 1, ["OMPI_COMM_WORLD_SIZE=2"])
        assert (run.status, run.rows) == (2, [])
        assert "MPI sees only this one" in run.errors

    def test_a_launcher_that_does_not_say_how_many_it_has_started(self):
        if IS_MPICH:
            run = Run("all_reduce", "-b 48K -e 48K", 2, launcher_flags=["-pmi-port"])
            assert (run.status, len(run.json["config"]["devices"])) == (0, 2), run.errors
        else:
            as_with_pmi_port = ["-u", "OMPI_COMM_WORLD_SIZE", "PMI_ID=0", "MPI_LOCALNRANKS=2"]
            run = Run("all_reduce", "", 1, as_with_pmi_port)
            assert (run.status, run.rows) == (2, [])
            assert "started 2 or more processes" in run.errors

    def test_flags_that_cannot_apply_are_refused(self):
        for flags, words in [
            ("-g 8", "mpirun -np"),
            ("-d int8", "half, float, double, bfloat16, all"),
            ("-y 1", "host memory has no streams"),
            ("-b 12X", "such as"),
            ("-b 2M -e 1M", "-b must not pass -e"),
            ("--fast", "unknown flag '--fast'"),
            ("--method qsgd:bits=99", "99"),
            ("-d half --baseline", "MPI cannot sum"),
        ]:
            run = Run("all_reduce", flags, 1)
            assert (run.status, run.rows) == (2, [])
            assert words in run.errors


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1])
