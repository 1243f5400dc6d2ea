"""Pickles from Atomo 0.1.0 still load, and new ones name only public paths."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import atomo
import atomo.horovod as hvd

FOLDER = Path(__file__).parents[1] / "data/pickles_0_1_0"


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pkl").read_bytes())


def repickled(name):
    data = pickle.dumps(stored(name))
    assert not re.search(rb"atomo(\.horovod)?\._", data)
    return pickle.loads(data)


both_ages = pytest.mark.parametrize("load", [stored, repickled])


@both_ages
def test_a_codec_keeps_its_method_and_its_limit(load):
    codec = load("codec")
    assert (type(codec), codec.method) == (atomo.Codec, "qsgd:bits=3")
    assert codec.decode(codec.encode(torch.ones(1024))).shape == (1024,)
    with pytest.raises(ValueError, match="4096"):
        codec.decode(codec.encode(torch.ones(1025)))


def test_torch_loads_a_codec_with_weights_only(tmp_path):
    old = torch.load(FOLDER / "codec.pt", weights_only=True)
    torch.save(old, tmp_path / "new.pt")
    assert torch.load(tmp_path / "new.pt", weights_only=True)["codec"].method == "qsgd:bits=3"


@both_ages
def test_a_hook_state_keeps_its_settings(load):
    state = load("hook_state")
    assert repr(state) == "HookState('spectral:s=2', seed=7)"
    assert state._settings.warmup_steps == 3
    assert state._settings.method_for(["head.weight"]) == "dense"


@both_ages
def test_a_frameworks_compression_keeps_what_it_has_yet_to_load(load):
    compression = load("compression")
    assert (compression.method, compression._options) == ("terngrad", {"seed": 5})
    assert compression.state_dict() == {"ranks": [{"version": 1}]}


@both_ages
def test_horovods_values(load):
    op, none, fp16, everyone, error = load("horovod_values")
    assert (op, none, fp16) == (hvd.Sum, hvd.Compression.none, hvd.Compression.fp16)
    assert type(everyone) is type(hvd.global_process_set)
    assert (type(error), error.args) == (hvd.HorovodInternalError, ("lost",))


@both_ages
@pytest.mark.parametrize(("name", "package"), [("names", atomo), ("horovod_names", hvd)])
def test_public_functions_and_classes(load, name, package):
    found = load(name)
    assert len(found) >= 13
    assert found == {key: getattr(package, key) for key in found}


def test_a_process_that_has_not_imported_atomo():
    paths = [FOLDER / f"{name}.pkl" for name in ("hook_state", "horovod_names")]
    script = "import pickle, sys; print([pickle.load(open(p, 'rb')) for p in sys.argv[1:]][:1])"
    printed = subprocess.check_output([sys.executable, "-c", script, *paths], text=True)
    assert printed == "[HookState('spectral:s=2', seed=7)]\n"
