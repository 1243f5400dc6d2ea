"""How the ranks learn their hosts."""

import os

import torch
import torch.distributed as dist

import atomo
import sharded
from ranks import run_ranks
from training import Given, backward, error_of, wrap


def step_with(settings):
    """The error of a step in which each rank has its own setting, or else its statistics."""
    os.environ["ATOMO_HOSTS"] = settings[dist.get_rank()]
    model, state = wrap(lambda: Given([torch.zeros(256, 256)]), "qsgd")
    error = error_of(backward, model, dist.get_rank())
    return str(error) if error else state.stats()


def steps_with(*cases):
    return [step_with(settings) for settings in cases]


def test_a_wrong_list_or_ranks_that_differ_in_it_raise_everywhere():
    cases = [["a,b"] * 3, ["a,a,b", "a,a,b", "a,b,b"], ["a,a,b", "", "a,a,b"]]
    for short, different, missing in run_ranks(3, steps_with, *cases):
        assert "(ATOMO_HOSTS) is 'a,b', with 2 names" in short
        assert "each of the 3 ranks" in short
        assert "rank 0 has 'a' for rank 1 where rank 2 has 'b' for rank 1" in different
        assert "where rank 1 has no list" in missing


def register_hybrid_with_one_other_list():
    os.environ["ATOMO_HOSTS"] = "a,a,b,c" if dist.get_rank() == 3 else "a,a,b,b"
    return str(error_of(atomo.register, sharded.shard("flat, hybrid"), "qsgd"))


def test_hybrid_sharding_shows_every_rank_the_difference():
    for message in run_ranks(4, register_hybrid_with_one_other_list):
        assert "rank 0 has 'b' for rank 3 where rank 3 has 'c'" in message


def reduce_after_one_rank_forgets():
    reducer = atomo.Reducer("qsgd")
    reducer.all_reduce({"a": torch.ones(64, 64)})
    if dist.get_rank() == 0:
        reducer.forget("a")
    return str(error_of(reducer.all_reduce, {"b": torch.ones(64, 64)}))


def test_ranks_that_would_pick_different_coders_raise():
    for message in run_ranks(3, reduce_after_one_rank_forgets, env={"ATOMO_HOSTS": "a,a,b"}):
        assert "slot 0" in message
        assert "slot 1" in message


def test_ranks_of_one_machine_are_one_host_and_each_codes_its_gradient():
    for found, off, named in run_ranks(3, steps_with, [""] * 3, ["off"] * 3, ["a,a,b"] * 3):
        assert found["host_bytes"] == found["ring_bytes"] == 0
        assert found["wire_bytes"] == off["wire_bytes"] < found["dense_bytes"] / 4
        assert 0 < named["host_bytes"] < named["dense_bytes"] / 7
