"""A rank is killed or frozen, or a link is cut, in each phase of each exchange of each interface.

CI runs a few cases that between them have every interface, phase and fault. `-m soak` has all.
"""

import ctypes
import itertools
import os
import re
import signal
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import pytest
import torch.distributed as dist

import jobs
from atomo._loader import native
from ranks import run_ranks
from training import error_of, same_bits

pytestmark = pytest.mark.skipif(
    not hasattr(dist, "set_timeout"), reason="this torch cannot change a group's timeout"
)

TIMEOUT = 3
LATEST = 1.6 * TIMEOUT  # Clearly less than two.
FAULTS = ("kill", "freeze", "cut", "reset", "stall")  # As in faulty_socket.c.

# Gloo's opcodes. Then the slots of Atomo's small exchanges, its payloads, and Gloo's collectives.
PAYLOAD, READY = 1, 3
CONTROL, DATA, EXACT = (63, 63), (0, 62), (64, 2**64 - 1)


class Case(NamedTuple):
    job: str
    exchange: str
    phase: str
    fault: str
    victim: int

    def __str__(self):
        return "-".join(map(str, self))

    @property
    def method(self):
        """Only payloads of varying size have a phase for the sizes."""
        coding = "elias" if "sizes" in self.phase else "packed"
        exchange = "" if self.job in ("Fsdp", "Server") else f",exchange={self.exchange}"
        return f"qsgd:coding={coding}{exchange}"

    @property
    def message(self):
        """The victim's message at which to strike: its opcode, slots, and how many like it pass.

        Of three ranks, a phase sends to two, and the strike falls between them where it can.
        """
        compares = 0 if self.job == "Horovod" else 2  # Its ranks negotiate instead.
        there, back = (PAYLOAD, DATA, 1), (PAYLOAD, DATA, 3)
        if self.exchange == "server" and self.victim == 0:
            there, back = (READY, DATA, 1), (PAYLOAD, DATA, 1)
        elif self.exchange == "server":
            there, back = (PAYLOAD, DATA, 0), (READY, DATA, 0)
        return {
            "exact": (PAYLOAD, EXACT, 1),
            "agreement": (PAYLOAD, CONTROL, 1),
            "sizes": (PAYLOAD, CONTROL, compares + 1),
            "transfer": there,
            "reply_sizes": (PAYLOAD, CONTROL, compares + 3),
            "reply": back,
            "broadcast": back,
        }[self.phase]


def every_case():
    there = ["agreement", "sizes", "transfer"]
    phases = {
        "allgather": there,
        "scatter": [*there, "reply_sizes", "reply"],
        "server": [*there, "reply"],
    }
    places = [("Fsdp", "scatter", phase) for phase in there]
    places += [("Server", "server", phase) for phase in [*there, "broadcast"]]
    places += [("Sparse", "allgather", phase) for phase in ("agreement", "transfer")]
    for job, exchange in itertools.product(["Hook", "Backend", "Horovod", "AllReduce"], phases):
        for phase in phases[exchange]:
            negotiates = (job, phase) == ("Horovod", "agreement")
            places.append((job, exchange, "exact" if negotiates else phase))
    for place, fault in itertools.product(places, FAULTS[:4]):
        for victim in (0, 1) if place[1] == "server" else (1,):
            yield Case(*place, fault, victim)


QUICK = [
    Case("Hook", "allgather", "agreement", "freeze", 1),
    Case("Hook", "scatter", "reply", "cut", 1),
    Case("Hook", "server", "transfer", "reset", 1),
    Case("Backend", "scatter", "reply_sizes", "kill", 1),
    Case("Horovod", "allgather", "exact", "freeze", 1),
    Case("Horovod", "server", "reply", "kill", 0),
    Case("AllReduce", "allgather", "sizes", "reset", 1),
    Case("Server", "server", "broadcast", "cut", 0),
    Case("Fsdp", "scatter", "transfer", "kill", 1),
    Case("Sparse", "allgather", "transfer", "kill", 1),
]
OPERATIONS = {
    "Horovod": "gradients 'optimizer 0, bucket 0' failed",
    "Fsdp": "Atomo's reduce-scatter failed",
    "Server": "Atomo's (reduce to the server|broadcast) failed",
    "Sparse": "Atomo's sparse all-reduce failed",
}
alive = []  # A rank that dropped its job would close its sockets, and so help its peers.


def hurried(kind, method):
    """A job with a short timeout that has taken a step, and each step's result without a fault.

    In the next step DDP has new buckets, so that even the hook's ranks compare their plans.
    """
    twin = kind(method)
    expected = [twin.step(number) for number in range(3)]
    dist.barrier()
    dist.set_timeout(timedelta(seconds=TIMEOUT))
    alive.append(job := kind(method))
    job.step(0)
    return job, expected


def arm(library, fault, message, note):
    opcode, slots, spared = message
    sizes = map(ctypes.c_size_t, (opcode, *slots))
    ctypes.CDLL(library).arm(FAULTS.index(fault), *sizes, spared, TIMEOUT + 1, bytes(note))


def suffer(case, library, note):
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # As scripts do whose output is piped.
    job, expected = hurried(getattr(jobs, case.job), case.method)
    if dist.get_rank() == case.victim:
        arm(library, case.fault, case.message, note)
    # A rank that has all it needs ends the step well, and fails in the next.
    for number in (1, 2):
        try:
            result = job.step(number)
        except RuntimeError as error:
            native.drain_workers(failing=False)  # What is queued must not wait in its turn.
            return str(error), time.monotonic()
        assert same_bits(result, expected[number])
    raise AssertionError("nothing failed")


def launch(case, library, note):
    lost = {"kill": "may_die", "freeze": "may_hang"}.get(case.fault)
    outcomes = run_ranks(3, suffer, case, library, note, **({lost: [case.victim]} if lost else {}))
    if lost:
        assert outcomes.pop(case.victim) is None
    (struck,) = struct.unpack("d", note.read_bytes())
    return [(message, ended - struck) for message, ended in outcomes]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("faults") / "faulty_socket.so"
    source = Path(__file__).with_name("faulty_socket.c")
    subprocess.run([os.environ.get("CC", "cc"), "-shared", "-fPIC", source, "-o", path], check=True)
    return path


@pytest.fixture(scope="module")
def launches(request, library):
    """Cases spend their time waiting, so all that are selected start now, a few at a time."""
    calls = [getattr(item, "callspec", None) for item in request.session.items]
    cases = [call.params.get("case") for call in calls if call is not None]
    with ThreadPoolExecutor(4) as pool:
        yield {
            case: pool.submit(launch, case, library, library.with_name(str(case)))
            for case in cases
            if isinstance(case, Case)
        }
        pool.shutdown(cancel_futures=True)


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[] if case in QUICK else pytest.mark.soak) for case in every_case()],
    ids=str,
)
def test_every_other_rank_raises_in_time(case, launches):
    operation = OPERATIONS.get(case.job, "Atomo's all-reduce failed")
    outcomes = launches[case].result()
    for message, seconds in outcomes:
        assert 0 < seconds < LATEST, message
    # FSDP's next step begins with an all-gather of PyTorch's, whose error is Gloo's alone.
    enough = any if case.job == "Fsdp" else all
    assert enough(re.search(operation, message) for message, _ in outcomes), outcomes


def late_and_silent(kind):
    job, _ = hurried(kind, "qsgd")
    job.step(1)
    dist.barrier()
    start = time.monotonic()
    if kind is jobs.Horovod and dist.get_rank() == 1:
        jobs.hvd.allreduce_async(job.model.weights[0], name="keeps this rank in the rounds")
    time.sleep([0, 60, 0.8 * TIMEOUT * (kind is jobs.Hook)][dist.get_rank()])
    return str(error_of(job.step, 2)), time.monotonic() - start


def resumed_too_late(library, note):
    job, _ = hurried(jobs.Server, "qsgd")
    if job.server.is_server:
        arm(library, "stall", (PAYLOAD, DATA, 0), note)
    error = error_of(job.step, 1)
    received_into = job.server._bucket.data.zero_()
    dist.set_timeout(timedelta(seconds=60))
    dist.barrier()  # The server has sent the rest.
    time.sleep(0.1)
    return str(error), bool(received_into.any())


@pytest.fixture(scope="module")
def other_launches(library):
    with ThreadPoolExecutor() as pool:
        yield {
            "late": pool.submit(run_ranks, 3, late_and_silent, jobs.Hook, may_hang=[1]),
            "hung": pool.submit(run_ranks, 3, late_and_silent, jobs.Horovod, may_hang=[1]),
            "resumed": pool.submit(
                run_ranks, 2, resumed_too_late, library, library.with_name("resumed")
            ),
        }


def test_a_late_rank_does_not_add_to_the_wait_for_a_silent_one(other_launches):
    message, seconds = other_launches["late"].result()[0]
    assert f"all-reduce failed on rank 0: rank 1 did not answer within {TIMEOUT}000 ms" in message
    assert TIMEOUT <= seconds < LATEST


def test_a_horovod_rank_whose_script_hangs_is_timed_out(other_launches):
    for message, seconds in other_launches["hung"].result()[::2]:
        assert re.search(f"bucket 0' failed: a rank has waited {TIMEOUT} s.*ranks .0, 2.", message)
        assert seconds < LATEST


def test_the_rest_of_a_message_that_timed_out_is_not_written(other_launches):
    message, written = other_launches["resumed"].result()[1]
    assert "broadcast failed on rank 1: rank 0 did not answer" in message
    assert not written
