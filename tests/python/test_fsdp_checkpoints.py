"""A sharded run stops, and goes on in new processes."""

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.nn.parallel import DistributedDataParallel

import atomo
from ranks import run_ranks
from sharded import FORMS, HYBRID_FORMS, Model, shard, train, weights
from training import same_bits

ALL_FORMS = FORMS + HYBRID_FORMS
AFTER_HYBRID = {"fully_shard, hybrid": "flat", "flat, hybrid": "fully_shard"}
WAYS = ("torch.load", "dcp")


def start(form, saved_weights=None, seed=0):
    model = Model()
    if saved_weights:
        model.load_state_dict(saved_weights, strict=False)  # A tied weight has one name there.
    model = shard(form, model)
    overrides = {"body.2.weight": "spectral:s=8", "extra.weight": "hadamard:feedback=on"}
    return model, atomo.register(model, seed=seed, overrides=overrides, warmup_steps=2)


def ten_steps_with_a_save(folder):
    results = {}
    for form in ALL_FORMS:
        model, state = start(form, seed=7)
        train(model, range(5))
        torch.save([weights(model), state.state_dict()], folder / f"{form} {dist.get_rank()}")
        dcp.save({"atomo": state}, checkpoint_id=folder / form)
        train(model, range(5, 10))
        results[form] = [*weights(model).values()]
    return results


def resume(folder, saved_form, form, way):
    saved_weights, saved = torch.load(folder / f"{saved_form} {dist.get_rank()}", weights_only=True)
    model, state = start(form, saved_weights)
    if way == "dcp":
        dcp.load({"atomo": state}, checkpoint_id=folder / saved_form)
    elif way == "torch.load":
        state.load_state_dict(saved)
    return model, state


def last_five_steps(folder):
    results = {}
    for form, way in [(form, way) for form in ALL_FORMS for way in WAYS] + [(FORMS[0], None)]:
        model, _ = resume(folder, form, form, way)
        train(model, range(5, 10))
        results[form, way] = [*weights(model).values()]
    return results


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    return folder, run_ranks(4, ten_steps_with_a_save, folder)


def test_five_steps_and_five_more_give_the_bits_of_ten(saved):
    folder, straight = saved
    for whole, resumed in zip(straight, run_ranks(4, last_five_steps, folder), strict=True):
        for (form, way), result in resumed.items():
            assert same_bits(result, whole[form]) == (way is not None), (form, way)


def steps_in(state):
    return {layer["step"] for layer in state.state_dict()["layers"].values()}


def load_on_other_ranks(folder):
    for saved_form in ALL_FORMS:
        form = AFTER_HYBRID.get(saved_form, saved_form)
        for way in WAYS:
            model, state = resume(folder, saved_form, form, way)
            train(model, [5])
            assert steps_in(state) == {6}
            assert state.state_dict()["seed"] == 7
            assert state.stats()["payload_bytes"] < state.stats()["dense_bytes"] / 3

    saved = state.state_dict()
    _, state = start(FORMS[0])
    saved["between_replicas"]["layers"]["head.bias"]["shape"] = [3]
    with pytest.raises(ValueError, match=r"another model: head.bias has shape \[3\]"):
        state.load_state_dict(saved)
    with pytest.raises(ValueError, match="another method"):
        atomo.register(shard(FORMS[0]), "terngrad").load_state_dict(saved)
    for nonsense in (None, [], {}):
        with pytest.raises(ValueError, match="state_dict"):
            state.load_state_dict(nonsense)
    assert steps_in(state) == {0}

    replicated = DistributedDataParallel(Model())
    theirs = atomo.register(replicated)
    train(replicated, range(2))
    state = atomo.register(shard(FORMS[0]))
    state.load_state_dict(theirs.state_dict())
    assert steps_in(state) == {2}


def test_another_number_of_ranks_or_kind_of_sharding_loads(saved):
    run_ranks(3, load_on_other_ranks, saved[0])
