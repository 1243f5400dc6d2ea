"""What Atomo assumes of torch's private names, and what happens when one is gone.

A failure here on a new torch points at the function in atomo._compat to update. The frameworks'
contracts are in test_frameworks.py, whose ranks have them imported.
"""

import ast
import subprocess
import sys
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.algorithms.ddp_comm_hooks.debugging_hooks import noop_hook
from torch.nn.parallel import DistributedDataParallel

import atomo
from atomo._cli import doctor
from atomo._compat import distributed, features, flat_fsdp, fully_shard, modules, tensors
from atomo._dist.groups import is_live
from ranks import shared_launch
from sharded import NAMES, Model, shard

PACKAGE = Path(__file__).parents[2] / "python/atomo"
OF_TORCH = [feature for feature in features.FEATURES if feature.library == "torch"]
# These need the setters that later versions of torch added.
OPTIONAL = {
    features.FULLY_SHARD.title: "set_custom_reduce_scatter",
    features.HYBRID_SHARD.title: "set_custom_all_reduce",
}
CPU = torch.device("cpu")


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name.strip("_").isidentifier()


def foreign_private_names(source, own):
    """Private attributes, imports and strings in `source`, other than Atomo's `own` members."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            if ast.unparse(node.value) not in ("self", "super()", "threading"):
                yield from {node.attr} - own
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                yield from filter(is_private, parts if parts[0] != "atomo" else [])
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("attr", ".get")):
            texts = [arg.value for arg in node.args if isinstance(arg, ast.Constant)]
            yield from {t for t in texts if isinstance(t, str) and is_private(t)} - own


def test_private_names_stay_in_compat():
    sources = {p.relative_to(PACKAGE).as_posix(): p.read_text() for p in PACKAGE.rglob("*.py")}
    inside = [sources.pop(name) for name in list(sources) if name.startswith("_compat/")]
    del sources["_loader/installed_torch.py"]  # CMake runs it alone, so it cannot import Atomo.
    own = set()
    for source in sources.values():
        for cls in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ClassDef)):
            own |= {node.name for node in cls.body if isinstance(node, ast.FunctionDef)}
            attributes = (node for node in ast.walk(cls) if isinstance(node, ast.Attribute))
            own |= {node.attr for node in attributes if ast.unparse(node.value) == "self"}
    own -= {name for source in inside for name in foreign_private_names(source, set())}
    own |= {"_asdict", "_replace"}  # These are public methods of a named tuple.
    own.add("_exit")  # So is this function of `os`.
    found = {name: [*foreign_private_names(source, own)] for name, source in sources.items()}
    assert {name: private for name, private in found.items() if private} == {}


@pytest.mark.parametrize(
    "line",
    [
        "group._new",
        "self.scaler._new = 1",
        "getattr(model, '_new', None)",
        "vars(model).get('_new')",
        "import torch._new.part",
        "from torch.utils._new import part",
        "from torch import _new",
    ],
)
def test_a_planted_private_name_is_found(line):
    assert [*foreign_private_names(line, {"_old"})] == ["_new"]


@pytest.mark.parametrize("feature", OF_TORCH, ids=lambda feature: feature.title)
def test_this_torch_has_the_names(feature):
    setter = OPTIONAL.get(feature.title)
    if setter is None or hasattr(dist.fsdp.FSDPModule, setter):
        assert feature.status() == "yes"
    else:
        assert f"FSDPModule.{setter}" in feature.status()


def test_a_library_that_is_absent_or_broken(tmp_path, monkeypatch):
    feature = features.Feature("it", {"broken_library:Class": "_name"})
    assert feature.status() == "broken_library is not installed"
    (tmp_path / "broken_library.py").write_text("raise OSError('no driver')")
    monkeypatch.syspath_prepend(tmp_path)
    assert feature.status() == "no: broken_library did not import (no driver)"


def test_the_scale_tensor_follows_the_scaler():
    scaler = torch.amp.GradScaler("cpu", init_scale=8.0)
    scale = tensors.scale_tensor(scaler, CPU)
    weight = nn.Parameter(torch.ones(1))
    scaler.scale(weight * torch.inf).backward()
    scaler.step(torch.optim.SGD([weight], lr=1))
    assert scale.item() == 8
    scaler.update()
    assert scale.item() == scaler.get_scale() == 4


def test_the_scaler_asks_the_optimizer_before_it_looks_for_overflow():
    weight, scaler = nn.Parameter(torch.ones(1)), torch.amp.GradScaler("cpu")
    scaler.scale(weight.sum()).backward()
    overflow = property(lambda _: weight.grad.fill_(torch.inf) is None)
    optimizer = type("Asked", (torch.optim.SGD,), {tensors.HANDLES_SCALING: overflow})
    scaler.step(optimizer([weight], lr=1))
    assert weight.item() == 1


def test_versions_sparse_parts_and_trees():
    tensor = torch.zeros(2)
    before = tensors.version_of(tensor)
    tensor[:1].add_(1)
    assert tensors.version_of(tensor) > before
    sparse = torch.sparse_coo_tensor([[1, 1]], [2.0, 3.0], [4], check_invariants=True)
    assert [part.tolist() for part in tensors.sparse_parts(sparse)] == [[[1, 1]], [2, 3]]
    tree = {"a": [1, "x"], "b": (2,)}
    assert tensors.leaves_of(tree) == [1, "x", 2]
    assert tensors.map_leaves(int, lambda n: -n, tree) == {"a": [-1, "x"], "b": (-2,)}


def test_copies_are_made_in_order_and_raise_versions():
    first, second = torch.zeros(2), torch.zeros(2)
    before = tensors.version_of(second)
    sources = [torch.full([2], 1.0), torch.full([2], 2.0).half(), torch.full([2], 3.0)]
    tensors.copy_each([first, second, first[:]], sources)
    assert (first.tolist(), second.tolist()) == ([3, 3], [2, 2])
    assert tensors.version_of(second) > before
    tensors.copy_each([], [])


def test_a_missing_version_names_the_feature():
    with pytest.raises(ValueError, match=r"Horovod's optimizer needs Tensor\._version"):
        tensors.version_of(object())


def test_nccl_comes_from_torchs_creator_or_else_from_its_class(monkeypatch):
    """Mocks stand in for NCCL, so this checks the calls and not the library."""
    request = mock.Mock(group_rank=1, group_size=2)
    plugin = dist.Backend._BackendPlugin(lambda *arguments: arguments, True)
    monkeypatch.setattr(dist.Backend, "_ensure_backend_registered", mock.Mock(), raising=False)
    monkeypatch.setitem(dist.Backend._plugins, "NCCL", plugin)
    assert distributed.make_nccl(request, "options") == (request, "options")
    assert request.split_from is None
    monkeypatch.delitem(dist.Backend._plugins, "NCCL")
    monkeypatch.setattr(dist, "ProcessGroupNCCL", lambda *arguments: arguments, raising=False)
    store, rank, size, options = distributed.make_nccl(request, SimpleNamespace())
    assert (store, rank, size, options._timeout) == (request.store, 1, 2, request.timeout)


def groups_show_their_backend_store_and_timeout():
    group = dist.new_group(timeout=timedelta(seconds=77))
    backend = distributed.backends_of(group)["cpu"]
    assert distributed.without_debug_wrapper(backend).name() == "gloo"
    assert distributed.backend_timeout(backend) == timedelta(seconds=77)
    distributed.store_of(group).set(f"from {group.rank()}", "here")
    assert distributed.store_of(group).get(f"from {1 - group.rank()}") == b"here"
    assert is_live(group)
    assert group in distributed.live_groups()
    dist.barrier()
    dist.destroy_process_group(group)
    assert not is_live(group)
    assert group not in distributed.live_groups()


def wrappers_leave_names_as_they_were():
    model = Model()
    compiled = torch.compile(model, backend="eager")
    assert modules.uncompiled(compiled) is modules.uncompiled(model) is model
    assert [modules.uncompiled_name(name) for name, _ in compiled.named_parameters()] == NAMES
    model.head = checkpoint_wrapper(model.head)
    wrapped = torch.compile(shard("flat", model), backend="eager")
    paths = {module: path for path, module in wrapped.named_modules()}
    linears = [paths[module] for module in paths if isinstance(module, nn.Linear)]
    expected = ["first", "body.0", "body.2", "extra", "again", "head"]
    assert [".".join(modules.unwrapped_path(path)) for path in linears] == expected


def ddp_shows_its_hook_and_what_bypasses_it():
    model, state = DistributedDataParallel(nn.Linear(2, 2)), object()
    assert modules.hook_states(model) == []
    model.register_comm_hook(state, noop_hook)
    assert modules.hook_states(model) == [state]
    assert not modules.uses_python_reducer(model)
    assert not modules.delays_all_reduce(model)
    layer = nn.Linear(2, 2)
    delay = {"delay_all_reduce_named_params": [("bias", layer.bias)]}
    delay["param_to_hook_all_reduce"] = layer.weight
    assert modules.delays_all_reduce(DistributedDataParallel(layer, **delay))
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        assert modules.uses_python_reducer(DistributedDataParallel(nn.Linear(2, 2)))


def fully_shard_shows_its_units_and_what_it_reduces():
    model = shard("fully_shard")
    root, body = fully_shard.units_of(model)
    assert (root.module, body.module, root.device) == (model, model.body, CPU)
    assert (root.groups[0].size(), root.groups[1]) == (2, None)
    tied = next(iter(root.parameters.values()))
    assert tied.owners == [(model.first, "weight"), (model.again, "weight")]
    assert (tied.sharded.shape, tied.padded_shape) == ((127, 64), (64, 64))
    if features.FULLY_SHARD.missing():
        return
    present, replace = fully_shard.collective_of(root, "reduce_scatter")
    seen = []

    def record(output_tensor, **_):
        seen.extend(root.parameters[key] for key in fully_shard.parameters_in_flight())
        assert sum(own.padded_shape.numel() for own in seen) == output_tensor.numel()

    record.allocate = present.allocate
    replace(record)
    model(0, extra=False).backward()
    used = [own for own in root.parameters.values() if own.owners[0][0] is not model.extra]
    assert [own.owners for own in seen] == [own.owners for own in used]
    assert fully_shard.premultiplier_of(dist._make_nccl_premul_sum(0.25)) == 0.25


def flat_fsdp_shows_where_its_parameters_lie():
    plain, model = Model(), Model()
    model.head.bias.requires_grad = False
    model = shard("flat", model, use_orig_params=True)
    root, body = flat_fsdp.units_of(model)
    assert (root.is_sharded, root.has_hook, root.groups[1]) == (True, False, None)
    assert len(root.parameters[0].owners) == 2
    assert flat_fsdp.trained_indices(root.flat) == list(range(len(root.parameters) - 1))
    shards = [torch.empty_like(body.flat) for _ in range(2)]
    dist.all_gather(shards, body.flat.detach())
    assert body.entries == body.parameters[-1].start + plain.body[2].bias.numel()
    for found, truth in zip(body.parameters, plain.body.parameters(), strict=True):
        assert (found.shape, found.strides) == (truth.shape, None)
        assert torch.cat(shards)[found.start :][: truth.numel()].equal(truth.flatten())
    calls = []
    flat_fsdp.set_hook(body, lambda state, whole, _: calls.append((state, len(whole))), "state")
    model(0).backward()
    assert calls == [("state", 2 * len(shards[0]))]


def trains(model, **options):
    state = atomo.register(model, "qsgd", **options)
    model(0).backward()
    return state.stats()["steps"] == 1


def only_the_feature_that_lacks_a_name_fails():
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(dist.fsdp.FSDPModule, "set_custom_reduce_scatter", raising=False)
        with pytest.raises(ValueError, match=r"fully_shard needs set_custom_reduce_scatter.*torch"):
            atomo.register(shard("fully_shard"))
        assert trains(shard("flat"))
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(torch.amp.GradScaler, "_lazy_init_scale_growth_tracker")
        with pytest.raises(ValueError, match=r"scaler= needs GradScaler\._lazy_init_scale"):
            trains(DistributedDataParallel(Model()), scaler=torch.amp.GradScaler("cpu"))
        assert trains(DistributedDataParallel(Model()))
    model = shard("flat")
    del model._handle.flat_param._contiguities
    with pytest.raises(ValueError, match="FullyShardedDataParallel needs _contiguities"):
        atomo.register(model)


test_on_two_ranks = shared_launch(
    2,
    [
        groups_show_their_backend_store_and_timeout,
        wrappers_leave_names_as_they_were,
        ddp_shows_its_hook_and_what_bypasses_it,
        fully_shard_shows_its_units_and_what_it_reduces,
        flat_fsdp_shows_where_its_parameters_lie,
        only_the_feature_that_lacks_a_name_fails,
    ],
)


def test_doctor_names_what_is_missing(monkeypatch, capsys):
    monkeypatch.delattr(torch.amp.GradScaler, "_lazy_init_scale_growth_tracker")
    monkeypatch.setattr(doctor, "FEATURES", [features.DDP, features.SCALER])
    monkeypatch.setattr(doctor, "_RANK_COMMAND", (sys.executable, "-c", ""))
    assert doctor.run(SimpleNamespace(timeout=60)) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "DDP yes" in lines
    assert "scaler= no: torch lacks GradScaler._lazy_init_scale_growth_tracker" in lines


def test_atomo_imports_without_the_private_names():
    script = """
import torch
from torch.distributed import ProcessGroup, distributed_c10d
del ProcessGroup._device_types, ProcessGroup._get_backend, distributed_c10d._world
del torch.utils._pytree.tree_map_only, torch.amp.GradScaler._lazy_init_scale_growth_tracker
import atomo, atomo.horovod, atomo.__main__
codec = atomo.Codec("dense")
print(codec.decode(codec.encode(torch.ones(2))).tolist())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1.0, 1.0]\n"
