"""state_dict and load_state_dict."""

import copy
import random
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.nn.parallel import DistributedDataParallel

import atomo
import fuzz_checkpoint
from ranks import run_ranks
from training import TINY_BUCKETS, Given, backward, batch, error_of, matrices, same_bits, wrap

STORED = Path(__file__).parents[1] / "data" / "format_v1" / "checkpoint.pt"
METHODS = ["qsgd:bits=4", "spectral:s=2", "lowrank:rank=2", "tight:exchange=scatter"]
KEPT = "lowrank:rank=2"


def steps(model, first, last):
    return [backward(model, batch(step)) for step in range(first, last)]


def path_in(folder, index, rank=None):
    return folder / f"{index}-{dist.get_rank() if rank is None else rank}.pt"


def ten_steps_and_a_save_after_five(folder):
    runs = []
    for index, method in enumerate(METHODS):
        runs.append(steps(wrap(matrices, method, seed=3)[0], 0, 10)[5:])
        model, state = wrap(matrices, method, seed=3)
        steps(model, 0, 5)
        torch.save(state.state_dict(), path_in(folder, index))
        dcp.save({"atomo": state}, checkpoint_id=folder / str(index))
        assert same_bits(steps(model, 5, 10), runs[-1]), "saving changed the run"
    return runs


def five_more(folder, way):
    runs = []
    for index, method in enumerate(METHODS):
        model, state = wrap(
            matrices, method, "hook" if way == "hook" else "register", **TINY_BUCKETS
        )
        if way == "distributed":
            dcp.load({"atomo": state}, checkpoint_id=folder / str(index))
        elif way == "list":
            state.load_state_dict([torch.load(path_in(folder, index, rank)) for rank in (0, 1)])
        elif way != "not at all":
            state.load_state_dict(torch.load(path_in(folder, index), weights_only=True))
        runs.append(steps(model, 5, 10))
    return runs


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    return folder, run_ranks(2, ten_steps_and_a_save_after_five, folder)[0]


def five_more_every_way(folder):
    ways = ["not at all", "file", "hook", "list", "distributed"]
    return {way: five_more(folder, way) for way in ways}


def test_five_steps_a_save_and_five_more_in_other_buckets_are_ten_steps(saved):
    folder, whole = saved
    resumed = run_ranks(2, five_more_every_way, folder)[1]
    assert not any(map(same_bits, resumed.pop("not at all"), whole))
    for way, runs in resumed.items():
        assert list(map(same_bits, runs, whole)) == [True] * len(METHODS), way


def seed_from_a_list():
    _, state = wrap(matrices, KEPT, seed=7 + dist.get_rank())
    both = [None, None]
    dist.all_gather_object(both, state.state_dict())
    _, resumed = wrap(matrices, KEPT)
    resumed.load_state_dict(both)
    return resumed.state_dict()["seed"]


def test_each_rank_takes_its_own_seed_from_a_list():
    assert run_ranks(2, seed_from_a_list) == [7, 8]


def residuals(saved):
    layers = saved["layers"].values()
    return [next(iter(layer["kept"].values()))[0] for layer in layers if "kept" in layer]


def load_on_other_ranks(folder):
    index = METHODS.index(KEPT)
    model, state = wrap(matrices, METHODS[0])
    dcp.load({"atomo": state}, checkpoint_id=folder / "0")
    assert {layer["step"] for layer in state.state_dict()["layers"].values()} == {5}

    model, state = wrap(matrices, KEPT)
    planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
    dcp.load({"atomo": state}, checkpoint_id=folder / str(index), planner=planner)
    steps(model, 5, 6)
    state.load_state_dict([torch.load(path_in(folder, index, rank)) for rank in (0, 1)])
    loaded = residuals(state.state_dict())
    return loaded, steps(model, 5, 7)


@pytest.mark.parametrize("ranks", [1, 3])
def test_another_number_of_ranks_starts_from_the_mean_residual(saved, ranks):
    folder, _ = saved
    results = run_ranks(ranks, load_on_other_ranks, folder)
    before = [residuals(torch.load(path_in(folder, METHODS.index(KEPT), r))) for r in (0, 1)]
    for loaded, gradients in results:
        assert len(loaded) == 4
        for own, first, second in zip(loaded, *before, strict=True):
            torch.testing.assert_close(own, (first + second) / 2)
        assert same_bits(gradients, results[0][1])


def damaged(saved, change):
    saved = copy.deepcopy(saved)
    change(saved)
    return saved


def refusals():
    model, state = wrap(matrices, KEPT)
    steps(model, 0, 2)
    good = state.state_dict()
    residual, warm, _ = good["layers"]["weights.4"]["kept"]["0"]

    def with_last(**changes):
        return damaged(good, lambda saved: saved["layers"]["weights.4"].update(changes))

    shapes = [list(p.shape) for p in model.parameters()]
    bad = {
        "only it has no parameter, and only this model has ['weights.4']": wrap(
            lambda: Given([torch.zeros(shape) for shape in shapes[:4]]), KEPT
        )[1].state_dict(),
        "only it has ['more']": damaged(good, lambda saved: saved["names"].append("more")),
        "weights.4 has shape [65, 33] there, and [33, 65] here": with_last(shape=[65, 33]),
        "weights.0 has 'qsgd:bits=4' there, and 'lowrank": wrap(matrices, "qsgd")[1].state_dict(),
        "version 3, and this Atomo reads 1 to 2": good | {"version": 3},
        "lacks ['version']": model.state_dict(),
        "must be a dict": None,
        "the saved step of weights.4 must be a whole number": with_last(step=-1),
        "unknown name 'x'": with_last(chosen="x"),
        "residual of weights.4 is damaged": with_last(kept={"0": (residual / 0, warm, 1.0)}),
        "residual of weights.4 has 3 entries": with_last(kept={"0": (residual[:3], warm, 1.0)}),
        "weights.4 has shape [a torch.float32 tensor, 65]": with_last(shape=[warm, 65]),
        "step of weights.4 must be a whole number from 0 to 2**64 - 1, not a huge": with_last(
            step=10**5000
        ),
        "the saved choice for weights.4 is 'dense'": with_last(chosen="dense"),
        "is under the key 0;": with_last(kept={0: (residual, warm, 1.0)}),
        "weights.4 has 'dense' there": [good, with_last(method="dense")],
    }
    unusable = [
        (residual, warm * 3e37, 1.0),
        (residual, warm, 1e300),
        (residual, warm, 1e-300),
        (residual.to("meta"), warm, 1.0),
        (residual, warm[:1].expand(2**40), 1.0),
    ]
    bad = [*bad.items(), *(("4 is damaged", with_last(kept={"0": own})) for own in unusable)]
    steps(model, 2, 3)
    errors = [(text, error_of(state.load_state_dict, saved)) for text, saved in bad]
    return errors, same_bits(steps(model, 3, 4), steps(wrap(matrices, KEPT)[0], 0, 4)[3:])


def test_a_state_that_does_not_fit_is_refused_by_name_and_changes_nothing():
    ((errors, unchanged),) = run_ranks(1, refusals)
    for text, error in errors:
        assert isinstance(error, ValueError), text
        assert text in str(error)
    assert unchanged


def odd_but_sound():
    model, state = wrap(matrices, KEPT)
    steps(model, 0, 1)
    saved = state.state_dict()
    residual, warm, _ = saved["layers"]["weights.4"]["kept"]["0"]

    def loaded(**kept):
        saved["layers"]["weights.4"]["kept"] = {rank[-1]: own for rank, own in kept.items()}
        state.load_state_dict(saved | {"ranks": len(kept)})
        return state.state_dict()["layers"]["weights.4"]["kept"]["0"]

    assert loaded(rank_0=(torch._neg_view(residual), warm, 1.0))[0].equal(-residual)
    mean, _, scale = loaded(rank_0=(residual, warm, 2.0**100), rank_1=(residual, warm, 2.0**-100))
    assert scale == 2.0**-100
    assert mean.equal(residual / 2)


def test_a_negated_view_and_scales_far_apart_load_as_what_they_mean():
    run_ranks(1, odd_but_sound)


def replay():
    target = fuzz_checkpoint.Target()
    kept = (Path(fuzz_checkpoint.__file__).parent / "corpus" / "checkpoint").iterdir()
    inputs = [path.read_bytes() for path in sorted(kept)]
    inputs += [random.Random(seed).randbytes(4) for seed in range(100)]
    return [target.loads(data) for data in inputs]


def test_the_fuzzers_finds_and_random_damage_are_refused_or_harmless():
    (loaded,) = run_ranks(1, replay)
    assert 2 < sum(loaded) < len(loaded) - 6


def load_before_the_model_exists():
    model, state = wrap(matrices, KEPT)
    steps(model, 0, 2)
    early = atomo.HookState(KEPT)
    early.load_state_dict(state.state_dict())
    later = DistributedDataParallel(matrices())
    later.register_comm_hook(early, atomo.hook)
    return same_bits(steps(later, 2, 4), steps(model, 2, 4))


def test_a_hook_state_loads_before_it_is_registered():
    assert run_ranks(1, load_before_the_model_exists) == [True]


def stored_model():
    model = DistributedDataParallel(
        Given([torch.zeros(12, 30), torch.zeros(7), torch.zeros(9, 20)])
    )
    return model, atomo.register(model, KEPT, overrides={"weights.2": "qsgd:bits=4"})


def reopen(saved):
    model, state = stored_model()
    state.load_state_dict(saved)
    before = state.state_dict()
    (gradients,) = steps(model, 0, 1)
    return before, gradients[0], residuals(state.state_dict())[0]


def test_a_checkpoint_of_format_1_opens_whole():
    saved = torch.load(STORED, weights_only=True)
    ((loaded, sent, left),) = run_ranks(1, reopen, saved)
    assert (loaded["seed"], [layer["step"] for layer in loaded["layers"].values()]) == (11, [3] * 3)
    kept = [own["layers"]["weights.0"]["kept"]["0"] for own in (saved, loaded)]
    assert same_bits(kept[0][:2], kept[1][:2])
    given = Given([torch.zeros(12, 30)])
    (gradient,) = backward(given, batch(0, rank=0))
    torch.testing.assert_close(sent.flatten() + left, gradient.flatten() + kept[0][0])


def reopen_tight(saved):
    shapes = [(48, 64), (7,), (56, 72)]
    model = DistributedDataParallel(Given([torch.zeros(shape) for shape in shapes]))
    state = atomo.register(model, "tight", overrides={"weights.2": "tight:max_rank=2"})
    state.load_state_dict(saved)
    (sent,) = steps(model, 0, 1)
    return [sent[0], sent[2]], residuals(state.state_dict())


def test_tight_owes_what_its_checkpoint_of_format_1_kept():
    saved = torch.load(STORED.with_name("checkpoint_tight.pt"), weights_only=True)
    ((sent, left),) = run_ranks(1, reopen_tight, saved)
    owed = [saved["layers"]["weights.0"]["kept"]["0"][0], 0]  # The other layer had no feedback.
    for mean, now, before in zip(sent, left, owed, strict=True):
        (given,) = backward(Given([torch.zeros_like(mean)]), batch(0, rank=0))
        torch.testing.assert_close(mean.flatten() + now, given.flatten() + before)
