"""atomo.Reducer."""

import io
import math
import sys
from contextlib import redirect_stdout
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import atomo
import local_steps
from ranks import run_ranks, shared_launch

AVG = dist.ReduceOp.AVG
SHAPES = {"weight": (96, 64), "bias": (96,), "flat": (70_000,), "empty": (0, 3), "scalar": ()}


def tensors_of(step=0, rank=None, names=SHAPES):
    rank = dist.get_rank() if rank is None else rank
    generators = {
        n: torch.Generator().manual_seed(1000 * step + 10 * i + rank) for i, n in enumerate(SHAPES)
    }
    return {name: torch.randn(SHAPES[name], generator=generators[name]) for name in names}


def total_of(name, step=0):
    return sum(tensors_of(step, rank, [name])[name] for rank in range(dist.get_world_size()))


def error_of(actual, exact):
    return float((actual - exact).norm() / exact.norm())


def reduced(reducer, step, names=SHAPES):
    reducer.all_reduce(tensors := tensors_of(step, names=names), AVG)
    return tensors


def same(first, second):
    return first.keys() == second.keys() and all(first[n].equal(second[n]) for n in first)


def a_dict_is_summed_in_any_order_with_biases_exact():
    reducer = atomo.Reducer("qsgd:bits=8")
    tensors = tensors_of(names=sorted(SHAPES, reverse=dist.get_rank() == 1))
    tensors["weight"] = tensors["weight"].t().contiguous().t()
    reducer.all_reduce(tensors)
    for name in ("weight", "flat"):
        assert 1e-3 < error_of(tensors[name], total_of(name)) < 0.02
    for name in ("bias", "scalar"):
        assert_close(tensors[name], total_of(name))
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, tensors)
    assert all(same(tensors, other) for other in everyone)
    stats = reducer.stats()
    assert [layer["name"] for layer in stats["layers"]] == sorted(SHAPES)
    assert stats["dense_bytes"] == 4 * sum(map(math.prod, SHAPES.values()))


def asynchronous_calls_give_the_bits_of_blocking_ones():
    blocking, other = atomo.Reducer("tight"), atomo.Reducer("tight", compare_every_call=False)
    steps = [tensors_of(step) for step in range(4)]
    works = [other.all_reduce(tensors, AVG, async_op=True) for tensors in steps]
    for step, work in enumerate(works):
        assert work.wait()
        assert same(steps[step], reduced(blocking, step))


def tied_tensors_are_summed_once():
    weight = tensors_of()["weight"].requires_grad_()
    atomo.Reducer("dense").all_reduce({"a": weight, "b": weight.detach(), "c": weight.detach().t()})
    assert_close(weight, total_of("weight"))


def feedback_follows_names_of_the_same_shape():
    reducer, sent = atomo.Reducer("lowrank:rank=8"), {"a": 0, "b": 0}
    for step in range(120):
        name = "ab"[step % 2]
        reducer.all_reduce(tensors := {name: tensors_of(step % 2, names=["weight"])["weight"]})
        sent[name] += tensors[name] / 60
    assert error_of(sent["a"], total_of("weight", 0)) < 0.25
    assert error_of(sent["b"], total_of("weight", 1)) < 0.25


def an_overflow_undoes_its_own_call_alone():
    def second_mean(other):
        reducer = atomo.Reducer("lowrank")
        reduced(reducer, 0, ["weight"])
        reducer.all_reduce({"other": torch.full((64, 64), other)}, AVG)
        return reduced(reducer, 1, ["weight"])

    assert same(second_mean(math.inf), second_mean(1.0))


def a_checkpoint_resumes_to_the_same_bits():
    for method in ("tight:exchange=scatter", "qsgd"):
        original = atomo.Reducer(method, seed=3)
        reduced(original, 0, ["weight", "flat"])
        reduced(original, 1)
        original.forget("flat")
        torch.save(original.state_dict(), file := io.BytesIO())
        expected = [reduced(original, step) for step in (2, 3)]
        for resumed in (atomo.Reducer(method), original):
            resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
            assert all(same(reduced(resumed, step), expected[step - 2]) for step in (2, 3))
        assert not same(reduced(atomo.Reducer(method, seed=3), 2), expected[0])


def a_residual_follows_its_name_from_a_sum_to_a_mean():
    original, resumed = atomo.Reducer("lowrank"), atomo.Reducer("lowrank")
    original.all_reduce(first := tensors_of(names=["weight"]))
    sent = first["weight"] / dist.get_world_size()
    for _ in range(60):
        original.all_reduce(later := {"weight": torch.full_like(sent, 1e-9)}, AVG)
        sent += later["weight"]
    assert error_of(sent, total_of("weight") / dist.get_world_size()) < 0.1
    resumed.load_state_dict(original.state_dict())
    assert same(reduced(resumed, 1, ["weight"]), reduced(original, 1, ["weight"]))


def a_state_that_does_not_fit_changes_nothing():
    reducer, twin = atomo.Reducer("tight"), atomo.Reducer("tight")
    assert same(reduced(reducer, 0), reduced(twin, 0))
    saved = reducer.state_dict()
    with pytest.raises(ValueError, match="for another method"):
        atomo.Reducer("qsgd").load_state_dict(saved)
    for bad in (
        {},
        None,
        saved | {"slots": [("weight", "int8", 0)]},
        saved | {"slots": saved["slots"] * 2},
    ):
        with pytest.raises(ValueError, match="the saved state is damaged"):
            reducer.load_state_dict(bad)
    with pytest.raises(ValueError, match="format version 3"):
        reducer.load_state_dict(saved | {"version": 3})
    assert same(reduced(reducer, 1), reduced(twin, 1))


def a_forgotten_name_leaves_no_residual_and_repeats_no_random_words():
    reducer = atomo.Reducer("qsgd:feedback=on")
    estimates = []
    for _ in range(32):
        estimates.append(reduced(reducer, 0, ["weight"])["weight"])
        reducer.forget("weight")
    saved = reducer.state_dict()
    assert (saved["layers"], len(saved["slots"]), reducer.stats()["layers"]) == ({}, 1, [])
    exact = total_of("weight") / dist.get_world_size()
    assert 0.1 < error_of(sum(estimates) / 32, exact) / error_of(estimates[0], exact) < 0.25


def a_name_with_a_new_shape_starts_afresh():
    reducer = atomo.Reducer("lowrank")
    for rows in range(40, 50):
        reducer.all_reduce({"weight": torch.ones(rows, 64)})
    assert [layer["shape"] for layer in reducer.stats()["layers"]] == [[49, 64]]
    assert len(reducer.state_dict()["slots"]) == 2


def ranks_that_name_other_tensors_raise_and_go_on():
    reducer, twin = (atomo.Reducer("tight:exchange=scatter") for _ in range(2))
    assert same(reduced(reducer, 0, ["weight"]), reduced(twin, 0, ["weight"]))
    name = "weight" if dist.get_rank() else "other"
    with pytest.raises(RuntimeError, match=r"the ranks disagree.*other.*weight"):
        reducer.all_reduce({name: torch.ones(SHAPES["weight"])}, AVG)
    assert same(reduced(reducer, 1), reduced(twin, 1))


def auto_settles():
    reducer = atomo.Reducer("auto")
    for step in range(16):
        reduced(reducer, step, ["weight", "flat"])
    assert sorted(reducer.choice()) == ["flat", "weight"]


def bad_arguments_are_named():
    reducer, ones = atomo.Reducer(), torch.ones(8)
    for tensors, words in [
        ({}, "one or more named tensors"),
        ([ones], "one or more named tensors"),
        ({3: ones}, "not 3"),
        ({"count": torch.tensor(1)}, "'count' cannot be reduced.*float32"),
        ({"lost": None}, "'lost' cannot be reduced.*NoneType"),
        ({"a": ones, "b": ones[2:]}, "'a' and 'b' overlap"),
    ]:
        with pytest.raises(ValueError, match=words):
            reducer.all_reduce(tensors)
    with pytest.raises(ValueError, match=r"SUM or ReduceOp\.AVG"):
        reducer.all_reduce({"a": ones}, dist.ReduceOp.MAX)
    reducer.all_reduce({"a": ones})
    with pytest.raises(ValueError, match=r"no tensor 'b'; the known names are \['a'\]"):
        reducer.forget("b")


def groups_of_other_ranks_draw_other_noise():
    alone = [dist.new_group([rank]) for rank in range(dist.get_world_size())][dist.get_rank()]
    atomo.Reducer("qsgd", alone).all_reduce(tensors := tensors_of(rank=0, names=["weight"]))
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, tensors)
    assert not same(everyone[0], everyone[1])


test_reducer = shared_launch(
    3,
    [
        a_dict_is_summed_in_any_order_with_biases_exact,
        asynchronous_calls_give_the_bits_of_blocking_ones,
        tied_tensors_are_summed_once,
        feedback_follows_names_of_the_same_shape,
        an_overflow_undoes_its_own_call_alone,
        a_checkpoint_resumes_to_the_same_bits,
        a_residual_follows_its_name_from_a_sum_to_a_mean,
        a_state_that_does_not_fit_changes_nothing,
        a_forgotten_name_leaves_no_residual_and_repeats_no_random_words,
        a_name_with_a_new_shape_starts_afresh,
        ranks_that_name_other_tensors_raise_and_go_on,
        auto_settles,
        bad_arguments_are_named,
        groups_of_other_ranks_draw_other_noise,
    ],
)


def output_of_the_example():
    with (
        mock.patch.object(sys, "argv", ["local_steps.py", "--rounds=12", "--period=5"]),
        mock.patch.multiple(
            dist, init_process_group=mock.Mock(), destroy_process_group=mock.Mock()
        ),
        redirect_stdout(io.StringIO()) as output,
    ):
        local_steps.main()
    return output.getvalue()


def test_the_example_learns():
    *_, totals, accuracy = run_ranks(2, output_of_the_example)[0].splitlines()
    assert totals.startswith("12 steps")
    assert float(accuracy.split()[-1].rstrip("%")) > 65
