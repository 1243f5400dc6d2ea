"""The hook averages over the model's own process group, or says why it cannot."""

import gc

import pytest
import torch
import torch.distributed as dist

import atomo
from ranks import run_ranks
from training import FORMS, error_of, matrices, same_bits, train, wrap


def pair():
    """Ranks 0 and 2, or 1 and 3."""
    return [dist.new_group([first, first + 2]) for first in (0, 1)][dist.get_rank() % 2]


def hooked(method, model_group, state_group):
    model, _ = wrap(matrices, None, process_group=model_group)
    model.register_comm_hook(atomo.HookState(method, state_group), atomo.hook)
    return model


def on_pairs(method):
    group = pair()
    models = [wrap(matrices, method, form, process_group=group)[0] for form in FORMS]
    models += [hooked(method, group, group), hooked(method, group, pair())]
    return train(wrap(matrices, None, process_group=group)[0]), [train(model) for model in models]


def test_subgroups_with_the_group_named_or_not():
    for plain, runs in run_ranks(4, on_pairs, "dense"):
        assert all(same_bits(steps, plain) for steps in runs)
    coded = [runs for _, runs in run_ranks(4, on_pairs, "qsgd")]
    assert same_bits(coded[:2], coded[2:])
    assert not same_bits(coded[0], coded[1])


def on_some_ranks_only():
    group = dist.new_group([1, 2])
    if dist.get_rank() == 0:
        return error_of(atomo.HookState, "dense", group)
    return [train(wrap(matrices, method, process_group=group)[0]) for method in (None, "dense")]


def test_ranks_outside_the_group_take_no_part():
    outside, *members = run_ranks(3, on_some_ranks_only)
    assert isinstance(outside, ValueError)
    assert "this rank is not in the process group" in str(outside)
    assert all(same_bits(*runs) for runs in members)


def with_the_wrong_group():
    return str(error_of(train, hooked("dense", pair(), dist.group.WORLD)))


def test_a_state_on_other_ranks_than_the_models_is_refused():
    for rank, message in enumerate(run_ranks(4, with_the_wrong_group)):
        own = [rank % 2, rank % 2 + 2]
        assert f"is for ranks [0, 1, 2, 3], but the model is on ranks {own}" in message


def after_gc_freeze(subgroup, named):
    group = pair() if subgroup else None
    plain, _ = wrap(matrices, None, process_group=group)
    model = hooked("dense", group, group if named else None)
    gc.freeze()
    return error_of(lambda: torch.testing.assert_close(train(model), train(plain)))


@pytest.mark.parametrize(("subgroup", "named"), [(False, False), (True, True), (True, False)])
def test_a_model_that_the_hook_cannot_find(subgroup, named):
    for error in run_ranks(4, after_gc_freeze, subgroup, named):
        if subgroup and not named:
            assert "cannot tell which process group the model uses" in str(error)
        else:
            assert error is None


def move_to_another_group(form):
    model, _ = wrap(matrices, "dense", form)
    train(model, 2)
    model._update_process_group(pair())
    return error_of(train, model)


@pytest.mark.parametrize(
    ("form", "message"), [("register", "group has changed"), ("hook", "but the model is on ranks")]
)
def test_a_model_that_moves_to_another_group_is_refused(form, message):
    for error in run_ranks(4, move_to_another_group, form):
        assert message in str(error)
