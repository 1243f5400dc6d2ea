"""Whatever DDP offers works under the hook, and is held to plain DDP's result."""

import inspect
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from ranks import run_ranks
from training import (
    FORMS,
    TINY_BUCKETS,
    Cnn,
    Given,
    backward,
    batch,
    gradients,
    matrices,
    noise,
    relative_error,
    same_bits,
    train,
    wrap,
)


class Words(nn.Module):
    """With a sparse embedding, or a dense one that the output layer shares."""

    def __init__(self, sparse):
        super().__init__()
        self.first = nn.Linear(32, 32)
        self.embedding = nn.Embedding(50, 32, sparse=sparse)
        self.last = nn.Linear(32, 50)
        if not sparse:
            self.last.weight = self.embedding.weight

    def forward(self, seed):
        words = torch.randperm(50, generator=torch.Generator().manual_seed(seed))[:20]
        return self.last(self.embedding(words) + self.first(noise((20, 32), seed))).square().mean()


def given(*specs):
    return Given([torch.zeros(shape, dtype=dtype) for shape, dtype in specs])


def frozen_and_ignored():
    model = Cnn()
    model[2].weight.requires_grad_(False)
    DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(model, ["7.bias"])
    return model


def without_ignored(model):
    return [step[:-1] for step in train(model)]


def accumulate(model):
    steps = []
    for step in range(3):
        model.zero_grad()
        with model.no_sync():
            model(batch(2 * step)).backward()
        model(batch(2 * step + 1)).backward()
        steps.append(gradients(model))
    return steps


def keep_gradients(model):
    steps = []
    for step in range(4):
        model.zero_grad(set_to_none=False)
        model(batch(step)).backward()
        steps.append(gradients(model))
    return steps


def skip_by_rank(model):
    """Parameter 0 is unused everywhere, and another on each rank and step."""
    return [backward(model, batch(s), (0, 1 + (s + dist.get_rank()) % 4)) for s in range(4)]


def skip_always(model):
    return [backward(model, batch(step), (0, 1)) for step in range(4)]


def compiled(model):
    model = torch.compile(model, backend="aot_eager")
    return [backward(model, noise((4, 32), batch(step))) for step in range(3)]


class Mlp(nn.Sequential):
    """Large enough for torch.compile to split its graph between buckets of 1 MiB."""

    def __init__(self):
        super().__init__(nn.Linear(32, 512), nn.Tanh(), nn.Linear(512, 520))

    def forward(self, inputs):
        return super().forward(inputs).square().mean()


F16, BF16, F32, F64 = torch.float16, torch.bfloat16, torch.float32, torch.float64
UNUSED = {"find_unused_parameters": True}
VIEW = {"gradient_as_bucket_view": True}
MATRIX = (48, 64)
MIXED = partial(given, *[(MATRIX, dtype) for dtype in (F32, F16, F64, F32, BF16, F16, F64)])

# By name: the model, how it is driven, and DDP's options.
CASES = {
    "default": (Cnn, train, {}),
    "many buckets": (Cnn, train, TINY_BUCKETS),
    "no_sync": (Cnn, accumulate, TINY_BUCKETS),
    "unused": (matrices, skip_by_rank, UNUSED | TINY_BUCKETS),
    "unused, views": (matrices, skip_by_rank, UNUSED | VIEW),
    "unused, skipped": (
        matrices,
        skip_always,
        UNUSED | TINY_BUCKETS | {"skip_all_reduce_unused_params": True},
    ),
    "static_graph": (Cnn, train, TINY_BUCKETS | {"static_graph": True}),
    "static_graph, unused": (matrices, skip_always, {"static_graph": True}),
    "static_graph, caps": (Cnn, train, {"static_graph": True, "bucket_cap_mb_list": [0.004] * 3}),
    "views": (Cnn, keep_gradients, VIEW | TINY_BUCKETS),
    "batched_grad_copy": (Cnn, train, TINY_BUCKETS | {"batched_grad_copy": True}),
    "batched_grad_copy, views": (Cnn, train, VIEW | {"batched_grad_copy": True}),
    "lazy buckets": (Cnn, train, TINY_BUCKETS | {"lazy_bucket_allocation": True}),
    "channels_last": (lambda: Cnn().to(memory_format=torch.channels_last), train, VIEW),
    "compile": (Mlp, compiled, {"bucket_cap_mb": 1}),
    "sparse": (partial(Words, sparse=True), train, {}),
    "shared": (partial(Words, sparse=False), train, TINY_BUCKETS),
    "complex": (
        partial(given, (MATRIX, torch.cfloat), ((), torch.cfloat), (MATRIX, torch.cdouble)),
        train,
        {},
    ),
    "empty and 0-dimensional": (
        partial(given, ((0, 5), F32), ((), F32), (MATRIX, F32), ((0,), F32), ((3, 0), F64)),
        train,
        TINY_BUCKETS,
    ),
    "frozen and ignored": (frozen_and_ignored, without_ignored, {}),
    "float16": (partial(matrices, F16), train, {}),
    "bfloat16": (partial(matrices, BF16), train, {}),
    "float64": (partial(matrices, F64), train, {}),
    "mixed dtypes": (MIXED, train, {}),
    "mixed dtypes, many buckets": (MIXED, train, UNUSED | TINY_BUCKETS),
}
METHODS = ("dense", "qsgd:bits=8", "spectral:s=3")


def run_case(name):
    build, drive, options = CASES[name]
    runs = {"plain": drive(wrap(build, None, **options)[0])}
    for method in METHODS:
        for form in FORMS:
            runs[method, form] = drive(wrap(build, method, form, **options)[0])
    return runs


@pytest.mark.parametrize("name", CASES)
def test_feature(name):
    if lacking := CASES[name][2].keys() - inspect.signature(DistributedDataParallel).parameters:
        pytest.skip(f"this torch's DDP has no {lacking}")
    if name == "complex" and torch.__version__ < "2.8":
        pytest.skip("this torch's DDP cannot broadcast complex parameters over Gloo")
    runs, others = run_ranks(2, run_case, name)

    for method in METHODS:
        assert same_bits(runs[method, "register"], runs[method, "hook"]), method
        for form in FORMS:
            assert same_bits(runs[method, form], others[method, form]), (method, form)
    # Halving is exact, so two ranks' mean has one rounding however it is formed.
    torch.testing.assert_close(runs["dense", "register"], runs["plain"], rtol=0, atol=2**-23)
    for coded, plain in zip(runs["qsgd:bits=8", "register"], runs["plain"], strict=True):
        assert [g is None for g in coded] == [g is None for g in plain]
        assert 1e-4 < relative_error(coded, plain) < 0.02


def uneven(method, form, inputs, divide_by_initial, options):
    model, _ = wrap(matrices, method, form, **options)
    with model.join(divide_by_initial_world_size=divide_by_initial):
        steps = train(model, inputs[dist.get_rank()])
    return steps


def join_all_ways(inputs, divide_by_initial, options):
    methods = ["dense", "qsgd:bits=8,exchange=scatter", "qsgd:bits=8,exchange=server"]
    ways = [(None, None), *((method, form) for method in methods for form in FORMS)]
    return {way: uneven(*way, inputs, divide_by_initial, options) for way in ways}


@pytest.mark.parametrize("divide_by_initial", [True, False])
@pytest.mark.parametrize(
    ("inputs", "options"),
    [((1, 4), TINY_BUCKETS), ((0, 3), TINY_BUCKETS), ((1, 4, 3), {}), ((3, 0, 2), UNUSED)],
    ids=["uneven", "no input", "three ranks", "three ranks, unused"],
)
def test_join(inputs, options, divide_by_initial):
    """Under scatter and server, a rank that has joined still averages for the others."""
    results = run_ranks(len(inputs), join_all_ways, inputs, divide_by_initial, options)
    longest = results[inputs.index(max(inputs))]
    for count, runs in zip(inputs, results, strict=True):
        plain = runs.pop((None, None))
        assert len(plain) == count
        for (method, form), steps in runs.items():
            assert same_bits(steps, longest[method, form][:count])
            for step, truth in zip(steps, plain, strict=True):
                bound = 1e-6 if method.startswith("dense") else 0.02
                assert relative_error(step, truth) < bound, (method, form)


def join_with_sparse_gradients(method):
    model, _ = wrap(partial(Words, sparse=True), method)
    with model.join(divide_by_initial_world_size=False):
        return train(model, 2 + 2 * dist.get_rank())


def test_join_with_sparse_gradients():
    ours, plain = (run_ranks(2, join_with_sparse_gradients, method) for method in ("dense", None))
    torch.testing.assert_close(ours, plain)


def in_both_layouts(method):
    last = partial(torch.nn.Module.to, memory_format=torch.channels_last)
    build = partial(given, ((16, 8, 3, 3), F32), ((7,), F32), ((15, 9, 5, 5), F32))
    return [
        train(wrap(build, method)[0]),
        train(wrap(lambda: last(build()), method)[0]),
        train(wrap(lambda: last(build()), method, "hook", **VIEW, **TINY_BUCKETS)[0]),
    ]


@pytest.mark.parametrize("method", ["spectral:s=3", "spectral:s=3,shape=rows"])
def test_spectral_folds_channels_last_as_it_does_contiguous(method):
    contiguous, *permuted = run_ranks(2, in_both_layouts, method)[0]
    for steps in permuted:
        assert not steps[0][0].is_contiguous()
        assert same_bits(steps, contiguous)


def names_with_a_layer_frozen_after_wrapping():
    names = []
    for form in FORMS:
        model, _ = wrap(matrices, None, **UNUSED)
        model.module.weights[3].requires_grad_(False)
        if form == "register":
            state = atomo.register(model)
        else:
            model.register_comm_hook(state := atomo.HookState(), atomo.hook)
        backward(model, batch(0))
        names.append(state.state_dict()["names"])
    return names


def test_a_layer_that_is_frozen_after_wrapping_keeps_its_name():
    """DDP still reduces it, and overrides and checkpoints find it by that name."""
    (names,) = run_ranks(1, names_with_a_layer_frozen_after_wrapping)
    assert names == [[f"weights.{index}" for index in range(5)]] * 2
