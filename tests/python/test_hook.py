"""What the hook guarantees about the gradients that it gives."""

import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks

import atomo
from atomo._core.report import EARLY_STEPS
from ranks import run_ranks
from training import (
    FORMS,
    TINY_BUCKETS,
    Cnn,
    Given,
    backward,
    batch,
    gradient,
    matrices,
    relative_error,
    same_bits,
    train,
    wrap,
)

LOSSY = (
    "qsgd:bits=4",
    "qsgd:levels=15,block=0,norm=l2,coding=elias",
    "spectral:s=3",
    "spectral:s=3,shape=rows,draw=independent",
    "entry:fraction=0.1",
    "lq:q=2",
    "terngrad:block=0",
)


def true_mean(step, ranks):
    weights = list(matrices().parameters())
    return [sum(gradient(w, batch(step, rank)) for rank in ranks) / len(ranks) for w in weights]


def every_method(exchange):
    methods = {method: f"{method},exchange={exchange}" for method in (*LOSSY, "qsgd:bits=8")}
    methods["dense"] = f"dense:exchange={exchange}"
    return {
        name: [train(wrap(matrices, method, form, **TINY_BUCKETS)[0], 2) for form in FORMS]
        for name, method in methods.items()
    }


@pytest.mark.parametrize(
    ("world_size", "exchange"),
    [
        (1, "auto"),
        (1, "scatter"),
        (2, "auto"),
        (2, "server"),
        (3, "allgather"),
        (3, "scatter"),
        (4, "auto"),
        (4, "server"),
    ],
)
def test_all_ranks_and_both_forms_hold_the_same_bits(world_size, exchange):
    results = run_ranks(world_size, every_method, exchange)
    for method, (first, _) in results[0].items():
        assert all(same_bits(steps, first) for runs in results for steps in runs[method]), method
    for step in range(2):
        truth = true_mean(step, range(world_size))
        torch.testing.assert_close(results[0]["dense"][0][step], truth)
        assert 1e-4 < relative_error(results[0]["qsgd:bits=8"][0][step], truth) < 0.02


def with_seeds(*seeds):
    return [[train(wrap(Cnn, method, seed=seed)[0], 2) for method in LOSSY] for seed in seeds]


def test_a_seed_repeats_a_run_and_another_does_not():
    first, other = run_ranks(2, with_seeds, 7, 2**64 - 1)[0]
    (again,) = run_ranks(2, with_seeds, 7)[0]
    assert same_bits(first, again)
    assert not any(map(same_bits, first, other))


def with_bucket_sizes(method):
    return [
        train(wrap(Cnn, method, form, bucket_cap_mb=size, find_unused_parameters=unused)[0], 3)
        for form in FORMS
        for size, unused in [(25, False), (0.02, False), (0.001, False), (0.001, True)]
    ]


@pytest.mark.parametrize("method", ["qsgd", "spectral", "entry:exchange=scatter"])
def test_bits_do_not_depend_on_bucket_size(method):
    first, *others = run_ranks(2, with_bucket_sizes, method)[0]
    assert all(same_bits(first, other) for other in others)


def repeat_one_gradient(method, same_input):
    model, state = wrap(lambda: Given([torch.zeros(32, 48), torch.zeros(32, 48)]), method)
    draws = [backward(model, 0 if same_input else batch(0)) for _ in range(250)]
    assert all(layer["method"] != "dense" for layer in state.stats()["layers"])
    return torch.stack([torch.stack(step) for step in draws]).double()


def excess(draws, truth):
    """The mean's squared error over what chance explains: near 1 without a bias."""
    return float((draws.mean(0) - truth).square().sum() / draws.var(0).sum() * len(draws))


@pytest.mark.parametrize("method", [*LOSSY, "qsgd:exchange=scatter", "spectral:exchange=server"])
def test_unbiased_through_ddp(method):
    draws = run_ranks(2, repeat_one_gradient, method, False)[0]
    truth = sum(gradient(torch.zeros(32, 48), batch(0, rank)) for rank in (0, 1)) / 2
    assert excess(draws, truth) < 1.8
    # The test sees a bias of an eighth of one draw's error.
    planted = 0.125 * draws.var(0).sum().sqrt() / truth.norm()
    assert excess(draws, truth * (1 + planted)) > 1.8


def test_ranks_layers_and_steps_draw_independently():
    """With one gradient everywhere, shared random words would show as shared errors."""
    alone = run_ranks(1, repeat_one_gradient, "qsgd", True)[0]
    draws = run_ranks(2, repeat_one_gradient, "qsgd", True)[0]
    assert float(draws.var(0).sum() / alone.var(0).sum()) == pytest.approx(0.5, rel=0.03)
    errors = draws - gradient(torch.zeros(32, 48), 0)
    for a, b in [(errors[:, 0], errors[:, 1]), (errors[1:], errors[:-1])]:
        assert abs(torch.cosine_similarity(a.flatten(), b.flatten(), dim=0)) < 0.01


def poison_one_rank(value):
    runs = []
    for method in ("dense", "qsgd:exchange=scatter", "spectral:exchange=server", *LOSSY):
        model, _ = wrap(matrices, method)
        spot = torch.zeros(48, 200)
        spot[5, 7] = value if dist.get_rank() == 1 else 0
        handle = model.module.weights[3].register_hook(spot.add)
        poisoned = backward(model, batch(0))
        handle.remove()
        runs.append([[bool(g.isfinite().all()) for g in s] for s in (poisoned, *train(model, 1))])
    return runs


@pytest.mark.parametrize("value", [float("nan"), float("-inf")])
def test_a_non_finite_value_reaches_all_ranks_in_that_tensor_and_step_alone(value):
    for runs in run_ranks(3, poison_one_rank, value):
        for poisoned, later in runs:
            assert poisoned == [True, True, True, False, True]
            assert all(later)


def wrapped_in(wrapper, method):
    model, _ = wrap(matrices, None, **TINY_BUCKETS)
    state = atomo.HookState(method)
    model.register_comm_hook(state, getattr(default_hooks, wrapper)(atomo.hook))
    return train(model, 3), state.stats()


@pytest.mark.parametrize(
    ("wrapper", "dtype"),
    [("fp16_compress_wrapper", "float16"), ("bf16_compress_wrapper", "bfloat16")],
)
def test_inside_a_wrapper_that_casts(wrapper, dtype):
    if dtype == "bfloat16" and torch.__version__ < "2.8":
        pytest.skip("this torch allows its bfloat16 wrapper only on NCCL")
    (steps, stats), (others, _) = run_ranks(2, wrapped_in, wrapper, "qsgd:bits=8")
    assert same_bits(steps, others)
    for step, gradients in enumerate(steps):
        assert 1e-3 < relative_error(gradients, true_mean(step, (0, 1))) < 0.02
    assert {layer["dtype"] for layer in stats["layers"]} == {dtype}


def two_models():
    apart = [train(wrap(build, "qsgd", **TINY_BUCKETS)[0]) for build in (Cnn, matrices)]
    models = [
        wrap(b, "qsgd", f, **TINY_BUCKETS)[0] for b, f in [(Cnn, "hook"), (matrices, "register")]
    ]
    together = [[], []]
    for step in range(4):
        for model in models:
            model.zero_grad()
        sum(model(batch(step)) for model in models).backward()
        for steps, model in zip(together, models, strict=True):
            steps.append([parameter.grad for parameter in model.parameters()])
    return apart, together


def test_two_models_in_one_backward_pass():
    for apart, together in run_ranks(2, two_models):
        assert same_bits(apart, together)


def one_state_for_two_models():
    state = atomo.HookState("qsgd:bits=8")
    models = [wrap(matrices, None)[0] for _ in range(2)]
    for model in models:
        model.register_comm_hook(state, atomo.hook)
    return [backward(model, batch(0)) for model in models], state.stats()


def test_one_state_serves_two_models():
    (first, second), stats = run_ranks(2, one_state_for_two_models)[0]
    assert not same_bits(first, second)
    assert max(relative_error(each, true_mean(0, (0, 1))) for each in (first, second)) < 0.02
    assert len(stats["layers"]) == 10


def with_collectives_in_backward(form):
    quiet = train(wrap(Cnn, "qsgd", form, **TINY_BUCKETS)[0])
    model, _ = wrap(Cnn, "qsgd", form, **TINY_BUCKETS)
    sums = []

    def add_ranks(_):
        total = torch.full((1000,), dist.get_rank() + 1.0)
        dist.all_reduce(total)
        sums.append(total.unique().tolist())

    for parameter in model.parameters():
        parameter.register_hook(add_ranks)
    return quiet, train(model), sums


@pytest.mark.parametrize("form", FORMS)
def test_the_users_own_collectives_may_run_during_backward(form):
    for quiet, busy, sums in run_ranks(3, with_collectives_in_backward, form):
        assert same_bits(quiet, busy)
        assert sums == [[6]] * 40


def overlap(form):
    """Hangs unless the hook returns before its exchange ends, and that goes on by itself."""
    model, state = wrap(Cnn, "qsgd", form, **TINY_BUCKETS)
    train(model, 2)
    seen = []

    def at_first_layer(_):
        if dist.get_rank() == 0:
            seen.append(state.stats()["layers"][-1]["steps"])
            dist.barrier()
        while state.stats()["layers"][-1]["steps"] < 3:
            pass
        seen.append(state.stats()["layers"][0]["steps"])

    model.module[0].weight.register_hook(at_first_layer)
    loss = model(batch(2))
    if dist.get_rank() == 1:
        dist.barrier()  # Rank 0 is at the end of its backward pass before this one begins.
    loss.backward()
    return seen


@pytest.mark.parametrize("form", FORMS)
def test_the_exchange_overlaps_the_backward_pass(form):
    assert run_ranks(2, overlap, form, timeout=30) == [[2, 2], [2]]


def our_frames_in_a_step(form):
    model, _ = wrap(Cnn, "qsgd", form)
    train(model, EARLY_STEPS + 2)  # Rank 0 logs from Python, for the last time in these steps.
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    train(model, 2)
    sys.setprofile(None)
    return [file for file in files if Path(file).is_relative_to(Path(atomo.__file__).parent)]


def test_register_leaves_no_python_in_a_step():
    assert run_ranks(2, our_frames_in_a_step, "register") == [[], []]
    assert all(run_ranks(2, our_frames_in_a_step, "hook"))


def on_threads(method):
    runs = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        runs.append(train(wrap(lambda: Given([torch.zeros(600, 700)]), method)[0], 2))
    return runs


@pytest.mark.parametrize("method", ["qsgd", "spectral"])
def test_bits_do_not_depend_on_threads(method):
    assert same_bits(*run_ranks(2, on_threads, method)[0])


def stats_after_three_steps(form):
    model, state = wrap(Cnn, "QSGD: bits=4", form, **TINY_BUCKETS)
    before = state.stats()
    train(model, 3)
    with model.no_sync():
        backward(model, 0)
    return before, state.stats()


@pytest.mark.parametrize("form", FORMS)
def test_stats(form):
    (before, stats), (_, peer) = run_ranks(2, stats_after_three_steps, form)
    assert before["steps"] == before["dense_bytes"] == before["wire_bytes"] == 0
    assert stats.keys() == atomo.Stats.__annotations__.keys()
    assert stats["steps"] == 3
    assert all(stats[key] > 0 for key in stats if key.endswith("_seconds"))
    for key in ("dense_bytes", "payload_bytes"):
        assert stats[key] == sum(layer[key] for layer in stats["layers"])
    assert peer["payload_bytes"] <= stats["wire_bytes"] < 1.02 * peer["payload_bytes"]

    for layer, (name, parameter) in zip(stats["layers"], Cnn().named_parameters(), strict=True):
        assert layer.keys() == atomo.LayerStats.__annotations__.keys()
        exact = name.endswith("bias") or name == "3.weight"
        assert layer == layer | {
            "name": name,
            "shape": list(parameter.shape),
            "dtype": "float32",
            "method": "dense" if exact else "qsgd:bits=4",
            "exchange": "allgather",
            "steps": 3,
            "dense_bytes": 3 * parameter.nbytes,
        }
        # Four bits an entry and a float for 128 of them, then a header and padding.
        least = parameter.nbytes if exact else parameter.numel() * (1 / 2 + 4 / 128)
        assert least <= layer["payload_bytes"] / 3 < least + 128
