"""What the "atomo" backend does not compress is what Gloo gives."""

import contextlib
import os
import subprocess
import sys
import warnings
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as functional
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Partial, Shard

import atomo
from atomo._dist import backend as _backend
from ranks import run_ranks, shared_launch
from training import Cnn, noise, same_bits, split_group, train, wrap

RANKS = 3
ENTRIES = 3 * 8192  # Above the default threshold.
Op = dist.ReduceOp


def own(seed=0, entries=ENTRIES, dtype=torch.float32):
    return noise((entries,), 10 * seed + dist.get_rank(), dtype)


def empties(entries=ENTRIES):
    return [torch.zeros(entries) for _ in range(RANKS)]


def filled(operation, result, *args, **options):
    operation(result, *args, **options)
    return result


def sums():
    coalesced = [own(1), own(2, 5)]
    with dist._coalescing_manager():
        for tensor in coalesced:
            dist.all_reduce(tensor)
    shards = [torch.zeros(ENTRIES // RANKS), torch.zeros(2)]
    with dist._coalescing_manager():
        for shard in shards:
            dist.reduce_scatter_tensor(shard, own(3, RANKS * len(shard)))
    world = dist.group.WORLD
    mesh = init_device_mesh("cpu", (RANKS,))
    return [
        *(filled(dist.all_reduce, own(), op) for op in (Op.SUM, Op.AVG)),
        *(
            filled(dist.all_reduce, own(entries=2 * ENTRIES, dtype=dtype))
            for dtype in (torch.half, torch.bfloat16, torch.double, torch.cfloat)
        ),
        dist.all_reduce(own(), async_op=True).get_future().wait(),
        coalesced,
        shards,
        filled(dist.reduce_scatter, torch.zeros(ENTRIES), [own(i) for i in range(RANKS)]),
        filled(dist.reduce_scatter_tensor, torch.zeros(ENTRIES // RANKS), own()),
        functional.all_reduce(own(), "sum", world) + 0,
        functional.reduce_scatter_tensor(own(), "avg", 0, world) + 0,
        DTensor.from_local(own(), mesh, [Partial()]).redistribute(mesh, [Shard(0)]).to_local(),
        train(wrap(Cnn, None)[0], 2),
    ]


def point_to_point():
    rank = dist.get_rank()
    after, before = (rank + 1) % RANKS, (rank - 1) % RANKS
    got = empties()
    sent = dist.isend(own(), after, tag=3)
    dist.recv(got[0], before, tag=3)
    sent.wait()
    sent = dist.isend(own(1), after)
    source = dist.recv(got[1])
    sent.wait()
    batch = [dist.P2POp(dist.isend, own(2), after), dist.P2POp(dist.irecv, got[2], before)]
    for work in dist.batch_isend_irecv(batch):
        work.wait()
    return [*got, torch.tensor(source)]


def unless_torch_says(refusal, operation, *args, **options):
    """The result, or None where this version of torch lacks the operation."""
    try:
        return operation(*args, **options)
    except (RuntimeError, ValueError) as error:
        if refusal not in str(error):
            raise
    return None


def objects():
    rank = dist.get_rank()
    everyone, first, mine = [None] * RANKS, [rank + 5], [None]
    dist.all_gather_object(everyone, rank)
    dist.broadcast_object_list(first, 1)
    dist.scatter_object_list(mine, [7, 8, 9], 0)
    return torch.tensor([*everyone, *first, *mine])


def subgroups():
    rank, results = dist.get_rank(), []
    pair = dist.new_group([0, 2])
    if rank != 1:
        results.append(filled(dist.all_reduce, own(), Op.MAX, pair))
    with contextlib.suppress(pytest.skip.Exception):
        part = split_group([[2, 1]], timeout=timedelta(seconds=50))
        if rank != 0:
            results.append(filled(dist.all_reduce, own(), Op.MIN, part))
            results.append(torch.tensor([part.rank(), part.size()]))
    mesh = init_device_mesh("cpu", (1, RANKS), mesh_dim_names=("a", "b"))
    return results + [filled(dist.all_reduce, own(), Op.MAX, mesh.get_group(d)) for d in "ab"]


def all_but_large_sums():
    rank = dist.get_rank()
    integers = (own() * 100).long()
    gathered = [torch.zeros(RANKS * 5), torch.zeros(RANKS * ENTRIES)]
    with dist._coalescing_manager():
        for whole in gathered:
            dist.all_gather_into_tensor(whole, own(4, len(whole) // RANKS))
    lists = [[torch.zeros(5)] for _ in range(RANKS)]
    dist.all_gather_coalesced(lists, [own(5, 5)])
    at_root = empties() if rank == 1 else None
    dist.gather(own(), at_root, 1)
    reduced = filled(dist.reduce, own(), 2)
    unless_torch_says("only implemented for GLOO", dist.monitored_barrier)
    dist.barrier()
    return [
        *(filled(dist.all_reduce, own(), op) for op in (Op.MAX, Op.MIN, Op.PRODUCT)),
        *(filled(dist.all_reduce, integers.clone(), op) for op in (Op.SUM, Op.BOR, Op.BXOR)),
        filled(dist.all_reduce, own(entries=16383)),
        filled(dist.all_reduce, own(entries=0)),
        filled(dist.all_reduce, own().relu().to_sparse()).to_dense(),
        filled(dist.broadcast, own(), 1),
        reduced if rank == 2 else None,
        filled(dist.all_gather, empties(), own()),
        filled(dist.all_gather_into_tensor, torch.zeros(RANKS * ENTRIES), own()),
        gathered,
        lists,
        at_root,
        filled(dist.scatter, own(), [own(i) for i in range(RANKS)] if rank == 0 else None, 0),
        filled(dist.reduce_scatter_tensor, torch.zeros(ENTRIES // RANKS), own(), Op.MAX),
        unless_torch_says(
            "gloo does not support",
            filled,
            dist.all_to_all,
            empties(),
            [own(i) for i in range(RANKS)],
        ),
        filled(dist.all_to_all_single, torch.zeros(ENTRIES), own()),
        filled(
            dist.all_to_all_single,
            torch.zeros(RANKS * (rank + 1)),
            own(entries=6),
            [rank + 1] * RANKS,
            [1, 2, 3],
        ),
        functional.all_gather_tensor(own(), 0, dist.group.WORLD) + 0,
        point_to_point(),
        objects(),
        subgroups(),
    ]


def script(exactly):
    warnings.simplefilter("ignore", FutureWarning)  # Of the names that torch 2.7 knows too.
    rest = all_but_large_sums()
    if not exactly:
        return rest, sums()
    with atomo.exact():
        return rest, sums()


@pytest.fixture(scope="module")
def on_gloo():
    return run_ranks(RANKS, script, False)


@pytest.mark.parametrize(("method", "exactly"), [("dense", False), ("qsgd", True)])
def test_a_script_gives_the_bits_that_it_gives_on_gloo(on_gloo, method, exactly):
    results = run_ranks(RANKS, script, exactly, backend="atomo", env={"ATOMO_METHOD": method})
    for ours, theirs in zip(results, on_gloo, strict=True):
        for part, expected in zip(ours, theirs, strict=True):
            assert [i for i, got in enumerate(part) if not same_bits(got, expected[i])] == []


def group_with(**variables):
    """As the first "atomo" group of this process would be made."""
    _backend._environment = None
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        return dist.new_group(backend="atomo", timeout=timedelta(seconds=20))


def bad_settings_are_named():
    with pytest.raises(ValueError, match=r"ATOMO_METHOD.*qsdg.*did you mean 'qsgd'"):
        group_with(ATOMO_METHOD="qsdg:bit=2")
    for text in ["64k", "-1", "1.5", "9" * 20]:
        with pytest.raises(ValueError, match=f"ATOMO_MIN_BYTES must be a whole number.*{text}"):
            group_with(ATOMO_MIN_BYTES=text)
    with pytest.raises(
        ValueError, match=r"ATOMO_SCOPE must be one of warn, backward, anywhere.*'1'"
    ):
        group_with(ATOMO_SCOPE="1")


def ranks_that_differ_all_raise():
    rank = dist.get_rank()
    with pytest.raises(RuntimeError, match=r"rank 0 has ATOMO_METHOD=dense.*rank 1 has .*=qsgd"):
        group_with(ATOMO_METHOD=["dense", "qsgd"][rank])
    with pytest.raises(RuntimeError, match=r"BYTES=0 where rank 1 has .*BYTES=1;"):
        group_with(ATOMO_MIN_BYTES=str(rank))
    with pytest.raises(RuntimeError, match=r"SCOPE=warn where rank 1 has ATOMO_SCOPE=backward"):
        group_with(ATOMO_SCOPE=["", "backward"][rank])
    with pytest.raises([RuntimeError, ValueError][rank], match="ATOMO_METHOD is not valid"):
        group_with(ATOMO_METHOD=["qsgd", "nonsense"][rank])


def settings_are_read_once():
    typed = [' "TernGrad; block=0.0," \r', "\u2018terngrad\u2019"][dist.get_rank()]
    group_with(ATOMO_METHOD=typed, ATOMO_MIN_BYTES="4000")
    os.environ["ATOMO_METHOD"] = "nonsense"
    group = dist.new_group(backend="cpu:atomo")
    for entries in (999, 1000):
        dist.all_reduce(own(entries=entries), group=group)
    (layer,) = atomo.backend_stats(group)["layers"]
    assert (layer["method"], layer["shape"]) == ("terngrad", [1000])


def other_backends_code_nothing():
    group = dist.new_group(backend="cpu:gloo,cuda:atomo")
    dist.all_reduce(own(), group=group)
    assert atomo.backend_stats(group)["layers"] == []
    with pytest.raises(ValueError, match=r'is gloo.*init_process_group\("atomo"\)'):
        atomo.backend_stats()


test_settings = shared_launch(
    2,
    [
        bad_settings_are_named,
        ranks_that_differ_all_raise,
        settings_are_read_once,
        other_backends_code_nothing,
    ],
)

WITHOUT_IMPORT = """
import sys, time, torch, torch.distributed as dist
assert "atomo" not in sys.modules
rank = int(sys.argv[1])
dist.init_process_group("atomo", init_method=sys.argv[2], rank=rank, world_size=2)
values = torch.randn(2**18, generator=torch.Generator().manual_seed(0))
total = values.clone()
dist.all_reduce(total)
print(float((total - 2 * values).norm() / (2 * values).norm()))
# The interpreter ends with work in flight, and callbacks that need it.
for _ in range(3):
    future = dist.all_reduce(values.clone(), async_op=True).get_future()
    future.then(lambda _: time.sleep(0.1) or sys.stdout.write("done "))
"""


@pytest.mark.skipif(
    not hasattr(dist.Backend, "_ensure_backend_registered"), reason="this torch needs the import"
)
def test_no_import_is_needed(tmp_path):
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", WITHOUT_IMPORT, str(rank), f"file://{tmp_path}/store"],
            env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [rank.communicate(timeout=60)[0].split() for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert outputs[0] == outputs[1]
    assert 0.05 < float(outputs[0][0]) < 0.2
    assert outputs[0][1:] == 3 * ["done"]
