"""Overrides, warm-up, loss scaling, `auto`, and the ways to see what happens."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from ranks import run_ranks
from training import (
    TINY_BUCKETS,
    Cnn,
    backward,
    batch,
    error_of,
    gradients,
    matrices,
    noise,
    relative_error,
    same_bits,
    train,
    wrap,
)


def registered(build, method, ddp=(), **options):
    torch.manual_seed(0)
    model = DistributedDataParallel(build(), **dict(ddp))
    return model, atomo.register(model, method, **options)


def methods_of(state):
    return {layer["name"]: layer["method"] for layer in state.stats()["layers"]}


def tied():
    model = nn.ModuleDict({"embed": nn.Embedding(50, 20), "lm_head": nn.Linear(20, 50)})
    model["lm_head"].weight = model["embed"].weight
    return model


def with_overrides():
    overrides = {"7.*": "dense", "[25].*": "QSGD: bits=2", "5.weight": "spectral:s=1"}
    model, state = registered(Cnn, "qsgd:bits=8", overrides=overrides)
    _, shared = registered(tied, "qsgd", overrides={"lm_head.*": "dense"})
    typo = error_of(registered, Cnn, "qsgd", overrides={"7.wieght": "dense"})
    return (
        train(model, 1)[0],
        methods_of(state),
        methods_of(shared),
        typo,
        train(wrap(Cnn, None)[0], 1)[0],
    )


def test_overrides_go_by_name_and_then_by_the_first_pattern():
    own, methods, shared, typo, exact = run_ranks(2, with_overrides)[0]
    assert [methods[f"{index}.weight"] for index in (0, 2, 3, 5, 7)] == [
        "qsgd:bits=8",
        "qsgd:bits=2",
        "dense",
        "spectral:s=1",
        "dense",
    ]
    assert methods["2.bias"] == shared["embed.weight"] == "dense"
    assert same_bits(own[-2], exact[-2])
    assert not same_bits(own[-4], exact[-4])
    assert isinstance(typo, ValueError)
    assert "'7.wieght' matches no parameter" in str(typo)
    assert "'7.weight'" in str(typo)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overrides": ["a"]}, r"overrides must map .* \['a'\]"),
        ({"overrides": {"a": "qsdg"}}, "unknown name 'qsdg'"),
        ({"warmup_steps": -1}, "warmup_steps must be a whole number .* -1"),
        ({"scaler": 2.0}, "scaler must be a torch.amp.GradScaler or None, not 2.0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        atomo.HookState("qsgd", **options)


def with_warm_up():
    model, state = registered(matrices, "lowrank", warmup_steps=3)
    exact = train(wrap(matrices, None)[0], 5)
    first = train(model, 2)
    resumed, later = registered(matrices, "lowrank", warmup_steps=3)
    later.load_state_dict(state.state_dict())
    steps = first + [backward(resumed, batch(step)) for step in range(2, 5)]
    odd, _ = registered(matrices, "qsgd", warmup_steps=1 + dist.get_rank())
    return list(map(same_bits, steps, exact)), error_of(train, odd)


def test_the_warm_up_is_exact_and_a_resumed_run_finishes_it():
    for exact, error in run_ranks(2, with_warm_up):
        assert exact == [True, True, True, False, False]
        assert "after 1 warm-up steps" in str(error)


def scaled_steps(method, spoil):
    """The unscaled gradients, whether each step was taken, and the scales."""
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**10, growth_interval=1)
    model, state = registered(matrices, method, TINY_BUCKETS, scaler=scaler)
    optimizer = torch.optim.SGD(model.parameters(), 1.0)
    bias = model.module.weights[1]
    history = []
    for step in range(5):
        optimizer.zero_grad()
        before = bias.detach().clone()
        loss = model(batch(step))
        if step == spoil and dist.get_rank() == 1:
            loss = loss + bias[0] * torch.inf
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        history.append((gradients(model), not bias.equal(before), scaler.get_scale()))
    return history, state.state_dict()


def with_a_scaler():
    runs = {method: scaled_steps(method, 2) for method in ("qsgd", "spectral:s=2", "tight")}
    return runs, train(wrap(matrices, None)[0], 5)


def test_an_overflow_on_one_rank_skips_the_step_on_all_and_costs_no_residual():
    results = run_ranks(2, with_a_scaler)
    for runs, _ in results:
        for method, (history, _) in runs.items():
            steps, taken, scales = zip(*history, strict=True)
            assert taken == (True, True, False, True, True), method
            assert scales == (2048, 4096, 2048, 4096, 8192)
            assert all(g.isfinite().all() for step in steps[3:] for g in step)

    # The steps that were taken, and the mean residual, add up to those steps' true gradients.
    (history, _), exact = results[0][0]["tight"], results[0][1]
    for index in (0, 3, 4):
        total = sum(history[step][0][index] - exact[step][index] for step in (0, 1, 3, 4))
        for rank, (runs, _) in enumerate(results):
            residual, _, scale = runs["tight"][1]["layers"][f"weights.{index}"]["kept"][str(rank)]
            total += residual.view_as(total) / scale / 2
        assert total.abs().max() < 1e-4


def with_a_layer_that_rests():
    model, state = registered(matrices, "tight", {"find_unused_parameters": True})
    kept = []
    for step, skip in enumerate([(), (3,), ()]):
        backward(model, batch(step), skip)
        kept.append(state.state_dict()["layers"]["weights.3"]["kept"][str(dist.get_rank())][0])
    return kept


def test_no_residual_is_spent_on_a_gradient_that_ddp_discards():
    for first, second, third in run_ranks(2, with_a_layer_that_rests):
        assert first.any()
        assert first.equal(second)
        assert not first.equal(third)


def with_auto():
    model, state = registered(matrices, "auto", TINY_BUCKETS)
    assert state.choice() is None
    train(model, 13)
    pinned, fixed = registered(matrices, "dense", overrides=state.choice())
    resumed, later = registered(matrices, "auto")
    later.load_state_dict(state.state_dict())
    train(pinned, 13)
    assert methods_of(fixed) == methods_of(state)
    return state.choice(), [backward(own, batch(13)) for own in (model, pinned, resumed)]


def test_the_choice_of_auto_can_be_pinned_or_resumed():
    (choice, (own, pinned, resumed)), (other, _) = run_ranks(2, with_auto)
    assert choice == other
    assert list(choice) == ["weights.0", "weights.2", "weights.3", "weights.4"]
    assert same_bits(own, pinned)
    assert same_bits(own, resumed)


def choice_beside_a_sparse_table():
    def build():
        return nn.Sequential(nn.Embedding(50, 32, sparse=True), nn.Linear(32, 32))

    model, state = registered(build, "auto")
    for step in range(13):
        model(torch.tensor([step, dist.get_rank()])).square().sum().backward()
    return state.choice()


def test_a_sparse_gradient_does_not_hold_up_the_choice():
    choice, _ = run_ranks(2, choice_beside_a_sparse_table)
    assert (list(choice), choice["0.weight"]) == (["0.weight", "1.weight"], "dense")


def observed():
    model, state = registered(matrices, "qsgd:bits=3")
    early = str(state)
    with torch.profiler.profile() as profiler:
        (own,) = train(model, 1)
    names = {event.name for event in profiler.events()}
    return early, str(state), state.stats(), own, train(wrap(matrices, None)[0], 1)[0], names


def test_the_table_shows_each_layers_ratio_and_true_variance():
    ((early, table, stats, own, exact, _),) = run_ranks(1, observed)
    assert early.splitlines()[1].split() == ["weights.0", "40x64", "qsgd:bits=3", "-", "-"]
    header, *rows, total = (line.split() for line in table.splitlines())
    assert header == ["layer", "shape", "method", "ratio", "variance"]
    assert total[:2] == ["1", "steps:"]
    for row, layer, estimate, truth in zip(rows, stats["layers"], own, exact, strict=True):
        assert row[0] == layer["name"]
        assert float(row[3]) == round(layer["dense_bytes"] / layer["payload_bytes"], 1)
        assert float(row[4]) == pytest.approx(relative_error([estimate], [truth]) ** 2, rel=0.01)


def test_the_profiler_sees_each_stage():
    assert run_ranks(2, observed)[0][-1] >= {"atomo::encode", "atomo::exchange", "atomo::decode"}


def all_reduce_with_keys():
    values = {key: noise((40, 50), seed) for seed, key in enumerate("ab")}
    totals = dict.fromkeys(values, 0)
    for _ in range(30):
        for key, value in values.items():
            atomo.all_reduce(result := value.clone(), "hadamard:bits=1,feedback=on", key=key)
            totals[key] += result / 30
    with pytest.warns(UserWarning, match="without error feedback.*key="):
        atomo.all_reduce(values["a"].clone(), "tight")
    return relative_error([*totals.values()], [*values.values()])


def test_a_key_gives_a_bare_all_reduce_its_own_residual():
    assert run_ranks(1, all_reduce_with_keys)[0] < 0.07


@pytest.mark.parametrize("method", ["lowrank", "hadamard:bits=1", "qsgd:bits=3"])
def test_a_codec_with_feedback_makes_up_for_its_errors(method):
    tensor = noise((24, 32), 0)

    def error_of_mean(feedback):
        codec = atomo.Codec(f"{method}{',' if ':' in method else ':'}feedback={feedback}")
        codec.encode(noise((5, 5), 1))  # Another shape starts afresh.
        total = sum(codec.decode(codec.encode(tensor, seed)) for seed in range(100))
        return relative_error([total / 100], [tensor])

    assert error_of_mean("on") < 0.3 * error_of_mean("off")


def test_a_codec_has_no_link_to_choose_for():
    with pytest.raises(ValueError, match="'auto' chooses for a link"):
        atomo.Codec("auto").encode(torch.ones(3))
