"""Over Gloo and a link with a real delay, calls overlap and give the bits that they give nearby."""

import ctypes
import os
import time

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import atomo
import delay
import links
import resnet
from ranks import run_ranks

pytestmark = pytest.mark.skipif(
    os.geteuid() != 0 or not os.path.exists(delay.DEVICE), reason="a delay needs root and TUN"
)

VARYING = "entry:fraction=0.1,draw=independent"


@pytest.fixture(scope="module")
def hosts():
    with links.shaped_hosts(2, links.UNSHAPED, round_trip=0.005) as both:
        yield both


def move_to(hosts):
    """The default group stays on the loopback. Connections made from now on cross the cable."""
    if hosts is None:
        return
    with open(f"/run/netns/{hosts[min(dist.get_rank(), 1)].namespace}") as namespace:
        assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    os.environ["GLOO_SOCKET_IFNAME"] = links.INTERFACE


def results_of_every_interface(hosts):
    move_to(hosts)
    torch.manual_seed(dist.get_rank())
    results = []
    for method in ["tight", VARYING, "qsgd:coding=elias,exchange=scatter"]:
        replay = resnet.Replay([*torch.randn(12, 64, 96)])
        model = DistributedDataParallel(replay, bucket_cap_mb=0.04, init_sync=False)
        state = atomo.register(model, method)
        for _ in range(4):
            model.zero_grad()
            model(None).backward()
        results += [parameter.grad for parameter in model.parameters()]
        results.append(torch.tensor(state.stats()["wire_bytes"]))

    # Some calls take the tensor of a call that is still in flight.
    tensors = torch.randn(9, 5000)
    rows = [0, 1, 2, 3, 3, 4, 5, 0, 6, 7, 8, 8]
    for work in [atomo.all_reduce(tensors[row], VARYING, async_op=True) for row in rows]:
        work.wait()
    reducer, named = atomo.Reducer("hadamard:feedback=on"), torch.randn(12, 50, 40)
    calls = [{f"layer {index % 3}": tensor} for index, tensor in enumerate(named)]
    ops = [dist.ReduceOp.AVG] * 6 + [dist.ReduceOp.SUM] * 6
    for work in [
        reducer.all_reduce(call, op=op, async_op=True) for call, op in zip(calls, ops, strict=True)
    ]:
        work.wait()

    group, summed = dist.new_group(backend="atomo"), torch.randn(10, 2**16)
    for work in [dist.all_reduce(row, group=group, async_op=True) for row in summed]:
        work.wait()
    return [*results, tensors, named, summed]


@pytest.mark.parametrize("names", ["a,b", "a,b,b"])
def test_results_do_not_depend_on_the_distance(hosts, names):
    ranks, env = names.count(",") + 1, {"ATOMO_HOSTS": names, "ATOMO_SCOPE": "anywhere"}
    far = run_ranks(ranks, results_of_every_interface, hosts, env=env)
    near = run_ranks(ranks, results_of_every_interface, None, env=env)
    torch.testing.assert_close(far, near, rtol=0, atol=0)


def lose_a_peer_with_calls_in_flight(hosts):
    move_to(hosts)
    tensors = torch.randn(200, 5000)
    atomo.all_reduce(tensors[0], "qsgd")
    works = [atomo.all_reduce(tensor, "qsgd", async_op=True) for tensor in tensors]
    works[10].wait()
    if dist.get_rank() == 1:
        os._exit(0)
    while not works[-1].is_completed():
        time.sleep(0.01)
    with pytest.raises(RuntimeError, match="the link to rank 1 broke"):
        works[-1].wait()
    return all(work.is_completed() for work in works)


def test_a_lost_peer_ends_every_call_in_flight(hosts):
    assert run_ranks(2, lose_a_peer_with_calls_in_flight, hosts, may_die=[1])[0]
