"""Starts a perf program's ranks as a launcher would, on this host's loopback interface alone."""

import json
import os
import socket
import subprocess
import tempfile
import time
from pathlib import Path

COLLECTIVES = ["all_reduce", "all_gather", "reduce_scatter"]
OF_LAUNCHERS = ("SLURM_", "OMPI_COMM", "PMI", "NCCL_", "MASTER_", "TORCHELASTIC_", "LOCAL_")
CLEAN = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(OF_LAUNCHERS) and name not in ("RANK", "WORLD_SIZE", "ENVIRONMENT")
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def torchrun_variables(ranks, single_host=True, **more):
    """Returns those of each rank. On several hosts, the ranks meet over TCP."""
    common = {"WORLD_SIZE": ranks, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port() - 1}
    common |= {"TORCHELASTIC_RUN_ID": "test", "LOCAL_WORLD_SIZE": ranks if single_host else 1}
    return [
        {**common, "RANK": rank, "LOCAL_RANK": rank if single_host else 0, **more}
        for rank in range(ranks)
    ]


class Job:
    """One process for each set of variables. They share a temporary working directory."""

    def __init__(self, command, flags, variables):
        self.directory = tempfile.TemporaryDirectory()
        self.folder = Path(self.directory.name)
        self.processes = []
        for rank, own in enumerate(variables):
            own_flags = flags if isinstance(flags, str) else flags[rank]
            with (
                open(self.folder / f"{rank}.out", "w") as output,
                open(self.folder / f"{rank}.err", "w") as errors,
            ):
                process = subprocess.Popen(
                    [*command, "-n", "2", "-J", "out.json", *own_flags.split()],
                    env=CLEAN | {name: str(value) for name, value in own.items()},
                    cwd=self.folder,
                    stdout=output,
                    stderr=errors,
                )
            self.processes.append(process)

    def read_rows(self):
        lines = [line.split() for line in (self.folder / "0.out").read_text().splitlines()]
        return [line for line in lines if line and line[0].isdigit()]

    def signal_after_a_row(self, rank, signal):
        deadline = time.monotonic() + 60
        while not self.read_rows() and time.monotonic() < deadline:
            time.sleep(0.01)
        self.processes[rank].send_signal(signal)
        return self

    def finish(self, ranks=None):
        """Waits for the given ranks, or for all, and then kills any that are left."""
        try:
            awaited = range(len(self.processes)) if ranks is None else ranks
            self.statuses = [self.processes[rank].wait(120) for rank in awaited]
        finally:
            for process in self.processes:
                process.kill()
                process.wait()
        self.rows = self.read_rows()
        self.outputs, self.errors = (
            [(self.folder / f"{rank}.{kind}").read_text() for rank in range(len(self.processes))]
            for kind in ("out", "err")
        )
        path = self.folder / "out.json"
        self.json = json.loads(text) if path.exists() and (text := path.read_text()) else None
        self.directory.cleanup()
        return self

    def passed(self, ranks):
        """Requires one job of so many ranks with right results, in which only rank 0 prints."""
        self.finish()
        assert set(self.statuses) == {0}, self.errors
        assert not any(self.outputs[1:])
        assert self.rows
        assert all(row[8] == "0" for row in self.rows)
        assert self.json["out_of_bounds"] == {"count": 0, "okay": "true"}
        assert len(self.json["config"]["devices"]) == ranks
        return self

    def of_devices(self, key):
        return [device[key] for device in self.json["config"]["devices"]]
