"""The perf programs under torchrun and srun, on host memory.

Usage: launch_test.py FOLDER_OF_THE_PROGRAMS ALL_REDUCE_PROGRAM_WITHOUT_MPI [TEST...]
"""

import contextlib
import math
import os
import shutil
import signal
import socket
import sys
import unittest

from jobs import COLLECTIVES, Job, free_port, torchrun_variables

PROGRAMS, WITHOUT_MPI = map(os.path.abspath, sys.argv[1:3])
SMALL = "-b 48K -e 48K"


def program(collective="all_reduce"):
    return [f"{PROGRAMS}/atomo_{collective}_perf", "--cpu"]


def slurm_variables(ranks, **more):
    common = {"SLURM_JOB_ID": os.getpid(), "SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": ranks}
    common |= {"SLURM_NTASKS": 64, "SLURM_STEP_NUM_NODES": 1, "ENVIRONMENT": "BATCH"}
    return [common | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank} | more for rank in range(ranks)]


@contextlib.contextmanager
def new_terminal():
    ours, theirs = os.openpty()
    with open(ours), open(theirs):
        yield os.ttyname(theirs)


class Launchers(unittest.TestCase):
    @unittest.skipUnless(shutil.which("torchrun"), "torchrun is not on the PATH")
    def test_torchrun_itself(self):
        command = ["torchrun", "--nproc-per-node=3", "--master-addr=127.0.0.1"]
        command += [f"--master-port={free_port()}", "--no-python", "--", *program()]
        job = Job(command, SMALL, [{}]).passed(3)
        assert job.json["config"]["launcher"] == "torchrun"
        assert job.json["config"]["transport"] == "sockets"

    def test_every_collective_on_one_host_and_over_tcp(self):
        for collective in COLLECTIVES:
            for single_host in (True, False):
                # The last size has several rounds, each larger than a socket's buffer.
                flags = "-b 0 -e 6M -i 6M --baseline"
                job = Job(program(collective), flags, torchrun_variables(3, single_host)).passed(3)
                result = job.json["results"][-1]
                passes = 2 if collective == "all_reduce" else 1
                payload = result["size"] * 4.25 / 32
                assert math.isclose(result["wire_bytes"], passes * payload * 2 / 3, rel_tol=0.01)
                assert result["in_place"]["nwrong"] == 0
                assert result["plain"]["time"] > 0

    def test_hosts_of_several_ranks(self):
        for collective, hosts, flags in [
            ("all_reduce", "a,b,b,a", "-o all"),
            ("all_reduce", "a,b,b,c", "-o avg -d half --method qsgd:exchange=scatter"),
            ("all_reduce", "a,b,b,b", "--method spectral"),
            ("reduce_scatter", "a,a,b,a", "-o all"),
            ("all_gather", "a,a,b,b", ""),
        ]:
            variables = torchrun_variables(4, ATOMO_HOSTS=hosts)
            Job(program(collective), f"-b 3M -e 3M {flags}", variables).passed(4)
        job = Job(program(), SMALL, torchrun_variables(2, ATOMO_HOSTS="a")).finish()
        assert job.statuses == [2, 2]
        assert "a name for each of the 2 ranks" in job.errors[1]

    def test_srun_on_one_node_and_on_several(self):
        job = Job(program(), SMALL, slurm_variables(3)).passed(3)
        assert job.json["config"]["launcher"] == "srun"
        for nodes in ["127.0.0.[1-2,9],other", "127.0.[0,4].1", "127.0.0.1,other[1-2]"]:
            variables = slurm_variables(2, SLURM_STEP_NUM_NODES=2, SLURM_STEP_NODELIST=nodes)
            Job(program(), f"{SMALL} --port {free_port()}", variables).passed(2)

    def test_the_innermost_launcher_counts(self):
        outer = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 1, "PMIX_RANK": 1}
        Job(program(), SMALL, torchrun_variables(2, **outer)).passed(2)
        Job([WITHOUT_MPI], SMALL, slurm_variables(2, RANK=0, WORLD_SIZE=1, PMIX_RANK=0)).passed(2)

    def test_with_no_launcher_there_is_one_rank(self):
        batch_script = {"SLURM_PROCID": 0, "SLURM_NTASKS": 8, "ENVIRONMENT": "BATCH"}
        for variables in ({}, batch_script):
            job = Job([WITHOUT_MPI], f"{SMALL} --baseline", [variables]).passed(1)
            assert job.json["config"]["launcher"] == "none"

    def test_a_command_in_an_interactive_step_is_one_rank(self):
        def from_shell(options, terminal):
            """The shell leads a session. With -m it has job control, as an interactive one has."""
            script = f'exec <>{terminal}; set {options}; "$@" & wait $!'
            return ["setsid", "--wait", "bash", "-c", script, "bash", *program()]

        tasks = slurm_variables(2, SLURM_PTY_PORT=1)
        for served in ({}, {"PMIX_RANK": 0}):
            with new_terminal() as name:
                job = Job(from_shell("-m", name), SMALL, [tasks[0] | served]).passed(1)
            assert job.json["config"]["launcher"] == "none"
            assert "start it with srun" in job.errors[0]
        with new_terminal() as name:  # A script under `srun --pty` runs as every task.
            job = Job(from_shell("+m", name), "-T 1", tasks[:1]).finish()
        assert "rank 1 of 2 did not connect" in job.errors[0]
        Job(from_shell("-m", os.devnull), SMALL, tasks).passed(2)  # So does a later srun's command.

    def test_part_of_a_job_never_runs_alone(self):
        two = {"RANK": 0, "WORLD_SIZE": 2}
        for variables, words in [
            ({"OMPI_COMM_WORLD_SIZE": 2}, "built without MPI"),
            ({"PMI_RANK": 0, "PMI_SIZE": 2}, "built without MPI"),
            ({"PMIX_RANK": 0}, "built without MPI"),
            ({"PMI_ID": 0, "MPI_LOCALNRANKS": 2, "SLURM_STEP_NUM_TASKS": 1}, "built without MPI"),
            ({"WORLD_SIZE": 2}, "RANK is not"),
            ({"RANK": 1}, "WORLD_SIZE is not"),
            ({"RANK": 2, "WORLD_SIZE": 2}, "RANK is '2'; valid: a whole number from 0 to 1"),
            (two, "MASTER_ADDR is not set"),
            (two | {"MASTER_ADDR": "127.0.0.1"}, "MASTER_PORT is not"),
            ({"SLURM_PROCID": 0, "SLURM_NTASKS": 2}, "SLURM_STEP_NODELIST"),
        ]:
            job = Job([WITHOUT_MPI], SMALL, [variables]).finish()
            assert (job.statuses, job.rows) == ([2], []), variables
            assert words in job.errors[0], job.errors


class Failures(unittest.TestCase):
    def test_a_rank_that_never_starts(self):
        first = Job(program(), "-T 1", torchrun_variables(3)[:2])
        second = Job(program(), "-T 1", torchrun_variables(2)[1:])
        assert first.finish().statuses == [3, 3]
        assert "rank 2 of 3 did not connect within 1000 ms" in first.errors[0]
        assert second.finish().statuses == [3]
        assert "cannot reach rank 0" in second.errors[0]

    def test_a_port_that_is_taken(self):
        with socket.create_server(("127.0.0.1", 0)) as taken:
            port = taken.getsockname()[1]
            variables = torchrun_variables(2, False, MASTER_PORT=port - 1)
            job = Job(program(), SMALL, variables[:1]).finish()
            assert job.statuses == [3]
            assert f"cannot listen on 127.0.0.1 port {port}" in job.errors[0]
            Job(program(), f"{SMALL} --port {free_port()}", variables).passed(2)

    def test_ranks_that_disagree(self):
        job = Job(program(), ["-n 3", "-n 4"], torchrun_variables(2)).finish()
        assert job.statuses == [2, 2]
        assert all("-n 3 " in errors and "-n 4 " in errors for errors in job.errors)
        zero, one, _ = torchrun_variables(3)
        for variables, words in [
            ([zero, one, one], "two processes say that they are rank 1"),
            ([zero, one | {"WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}], "rank 1 counts 2 ranks"),
        ]:
            job = Job(program(), "-T 20", variables).finish([0])
            assert job.statuses == [2]
            assert words in job.errors[0]

    def test_one_ranks_error_reaches_all(self):
        job = Job(program(), "-J missing/out.json", torchrun_variables(2)).finish()
        assert job.statuses == [3, 3]
        assert "on rank 0, -J: cannot write missing/out.json" in job.errors[1]

    def test_a_rank_that_dies_or_freezes(self):
        for sent, flags, words in [
            (signal.SIGKILL, "", "rank 1 has left"),
            (signal.SIGSTOP, "-T 2", "rank 1 did not answer within 2000 ms"),
        ]:
            job = Job(program(), f"{SMALL} -N 0 {flags}", torchrun_variables(2))
            job.signal_after_a_row(1, sent).finish([0])
            assert job.statuses == [3]
            assert words in job.errors[0]
            assert words in job.json["errors"][0]
            assert len(job.json["results"]) == len(job.rows) > 0


class AsInNcclTests(unittest.TestCase):
    def test_groups(self):
        for variables, groups in [
            ({"NCCL_TESTS_SPLIT": "MOD 2"}, [0, 1, 0, 1, 0]),
            ({"NCCL_TESTS_SPLIT": "/0b100"}, [0, 0, 0, 0, 1]),
            ({"NCCL_TESTS_SPLIT": "or 0x1"}, [1, 1, 3, 3, 5]),
            ({"NCCL_TESTS_SPLIT": "&2"}, [0, 0, 2, 2, 0]),
            ({"NCCL_TESTS_SPLIT": "MOD 2", "NCCL_TESTS_SPLIT_MASK": "1c"}, [0, 0, 0, 0, 4]),
        ]:
            job = Job(program("all_gather"), SMALL, torchrun_variables(5, **variables)).passed(5)
            assert job.of_devices("group") == groups
            assert f"#  Rank  4 Group {groups[4]:2} Pid" in job.outputs[0]
            members = groups.count(groups[0])
            result = job.json["results"][0]
            assert result["count"] == (12 << 10) // members
            timing = result["in_place"]
            assert math.isclose(timing["bus_bw"], timing["alg_bw"] * (members - 1) / members)

    def test_bad_variables(self):
        for name, value in [
            ("NCCL_TESTS_SPLIT", "MOD 0"),
            ("NCCL_TESTS_SPLIT", "XOR 1"),
            ("NCCL_TESTS_SPLIT", "AND"),
            ("NCCL_TESTS_SPLIT_MASK", "seven"),
            ("NCCL_TESTS_DEVICE", "first"),
            ("NCCL_TESTS_MIN_BW", "fast"),
        ]:
            job = Job([WITHOUT_MPI], SMALL, [{name: value}]).finish()
            assert job.statuses == [2]
            assert f"{name} is '{value}'; valid: " in job.errors[0]

    def test_sizes(self):
        for text, size in [("1MB", 1 << 20), ("2kib", 2048), ("0.5Kb", 512), ("64B", 64)]:
            job = Job([WITHOUT_MPI], f"-b {text} -e {text} -f 0 -p 1", [{}]).passed(1)
            assert [int(row[0]) for row in job.rows] == [size]
        for text in ["1MX", "MB", "1iB", "-1K"]:
            assert Job([WITHOUT_MPI], f"-b {text}", [{}]).finish().statuses == [2]

    def test_times_of_each_rank_and_iteration(self):
        for blocking in range(4):
            flags = f"{SMALL} -n 4 -m 2 -I 1 -z {blocking}"
            job = Job(program(), flags, torchrun_variables(3)).passed(3)
            result = job.json["results"][0]
            for place in ("out_of_place", "in_place"):
                spread = result[f"{place}_per_iter"]
                by_rank = spread["per_process_max_times_us"]
                assert [len(times) for times in by_rank] == [4, 4, 4]
                assert spread["times_us"] == list(map(max, *by_rank))
                assert spread["p50_us"] == sorted(spread["times_us"])[2]
                # The iterations lie within the whole run, whose time is the mean over the ranks.
                assert 0 < sum(map(sum, by_rank)) / 12 <= result[place]["time"]

    def test_the_memory_report(self):
        job = Job(program("reduce_scatter"), "-b 1M -e 2M -M 1", torchrun_variables(2)).passed(2)
        assert job.json["memory"]["user_allocated_bytes"] == 4 << 20
        assert "| User-Allocated 4.00 MB | Collective " in job.outputs[0]


if __name__ == "__main__":
    unittest.main(argv=[sys.argv[0], *sys.argv[3:]])
