"""Statistics in TensorBoard, read back from real event files."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter

import atomo
from atomo._core import tensorboard
from ranks import run_ranks


def read(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def train_and_log(folder):
    model = DistributedDataParallel(nn.Linear(128, 64))
    state = atomo.register(model, "qsgd:bits=4", warmup_steps=2)
    with SummaryWriter(folder) as writer:
        state.log(writer, 0)  # Nothing has been sent, so there is nothing to show.
        for step in range(1, 7):
            model(torch.randn(8, 128)).square().sum().backward()
            if step in (2, 6):
                state.log(writer, 10 * step)
                state.log(writer, 10 * step + 1)
    return state.stats()


def test_a_state_logs_the_means_since_its_last_call(tmp_path):
    (stats,) = run_ranks(1, train_and_log, str(tmp_path))
    scalars = read(tmp_path)
    dense = 4 * (128 * 64 + 64)
    coded = (stats["payload_bytes"] - 2 * dense) / 4
    assert scalars["atomo/dense_bytes_per_step"] == {20: dense, 60: dense}
    assert scalars["atomo/payload_bytes_per_step"] == {20: dense, 60: coded}
    assert scalars["atomo/ratio"] == pytest.approx({20: 1, 60: dense / coded})
    assert scalars["atomo/encode_seconds_per_step"][60] > 0
    assert scalars["atomo/wait_seconds_per_step"][60] > 0
    assert scalars["atomo_ratio/weight"][60] == pytest.approx(7.5, abs=0.1)
    assert "atomo_ratio/bias" not in scalars


def test_variance_is_logged_where_known_and_the_step_defaults_to_the_count(tmp_path):
    totals = {"steps": 3, "dense_bytes": 96, "payload_bytes": 12}
    layers = [
        {"name": "known", "method": "qsgd", "variance": 0.25, **totals},
        {"name": "unknown", "method": "qsgd", "variance": None, **totals},
        {"name": "missing", "method": "qsgd", **totals},
        {"name": "unused", "method": "qsgd", **dict.fromkeys(totals, 0)},
    ]
    with SummaryWriter(tmp_path) as writer:
        tensorboard.write({**totals, "layers": layers}, None, writer, None)
    assert read(tmp_path) == {
        "atomo/ratio": {3: 8},
        "atomo/dense_bytes_per_step": {3: 32},
        "atomo/payload_bytes_per_step": {3: 4},
        "atomo_variance/known": {3: 0.25},
        **{f"atomo_ratio/{name}": {3: 8} for name in ("known", "unknown", "missing")},
    }


def test_a_folder_is_not_a_writer():
    with pytest.raises(ValueError, match=r"add_scalar.*str has none"):
        tensorboard.write({}, None, "runs", 0)
