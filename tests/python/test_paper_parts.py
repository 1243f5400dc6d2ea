"""The pieces of the paper's runner that need no MPI."""

import hashlib
import math
import pickle
import re
from pathlib import Path
from urllib.error import URLError

import numpy as np
import pytest
import torch

from paper import claims, data, gradients, outcomes, records, tables
from paper.models import MODELS
from paper.search import best_exponent
from paper.sizes import QSGD, SIZES, SPECTRAL, TERNGRAD

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("name", "millions"), [("resnet18", 11.17), ("resnet34", 21.28), ("vgg11", 9.76)]
)
def test_the_networks_have_the_papers_sizes(name, millions):
    with torch.device("meta"):
        model = MODELS[name](64, 3)
    assert round(sum(p.numel() for p in model.parameters()) / 1e6, 2) == millions


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


def pictures(count, seed):
    return np.random.default_rng(seed).integers(256, size=(count, 3, 32, 32), dtype=np.uint8)


def test_cifar10_comes_through_torchvision(tmp_path, monkeypatch):
    from torchvision.datasets import CIFAR10

    folder = tmp_path / CIFAR10.base_folder
    folder.mkdir()

    def write(name, content):
        (folder / name).write_bytes(pickle.dumps(content))
        return [name, md5(folder / name)]

    def batch(name, seed):
        return write(name, {"data": pictures(4, seed).reshape(4, -1), "labels": [seed, 1, 2, 9]})

    # Only the checksums differ from the real files'.
    monkeypatch.setattr(CIFAR10, "train_list", [batch(f"data_batch_{i}", i) for i in range(1, 6)])
    monkeypatch.setattr(CIFAR10, "test_list", [batch("test_batch", 7)])
    meta = write("batches.meta", {"label_names": [*"abcdefghij"]})
    monkeypatch.setitem(CIFAR10.meta, "md5", meta[1])

    loaded = data.load("cifar10", tmp_path)
    assert np.array_equal(loaded.train[0], np.concatenate([pictures(4, i) for i in range(1, 6)]))
    assert np.array_equal(loaded.test[0], pictures(4, 7))
    assert loaded.test[1].tolist() == [7, 1, 2, 9]
    takes_a_step(loaded)


def test_svhn_comes_through_torchvision(tmp_path, monkeypatch):
    from scipy.io import savemat
    from torchvision.datasets import SVHN

    for seed, split in enumerate(("train", "test")):
        path = tmp_path / f"{split}_32x32.mat"
        digits = np.array([[10], [1], [9], [4]], dtype=np.uint8)  # 10 stands for the digit 0.
        savemat(path, {"X": pictures(4, seed).transpose(2, 3, 1, 0), "y": digits})
        monkeypatch.setitem(SVHN.split_list, split, ["", path.name, md5(path)])

    loaded = data.load("svhn", tmp_path)
    assert np.array_equal(loaded.train[0], pictures(4, 0))
    assert np.array_equal(loaded.test[0], pictures(4, 1))
    assert loaded.train[1].tolist() == [0, 1, 9, 4]
    takes_a_step(loaded)


def takes_a_step(loaded):
    images, labels = loaded.training_batch(seed=1, step=3, size=4)
    loss = torch.nn.functional.cross_entropy(MODELS["vgg11"](2, loaded.channels)(images), labels)
    assert 0 < loss < 10


def test_data_that_cannot_be_had_says_what_to_do(tmp_path, monkeypatch):
    def refuse(_):
        raise URLError("no route")

    monkeypatch.setattr("torchvision.datasets.CIFAR10.download", refuse)
    with pytest.raises(ValueError, match=r"cifar10 is not in .*no route.*--data"):
        data.load("cifar10", tmp_path)


def test_crops_and_flips_equal_torchvisions():
    from torchvision.transforms.functional import crop, hflip, pad

    images = torch.from_numpy(pictures(3, 0))
    corners, flips = torch.tensor([[0, 8], [4, 4], [7, 1]]), torch.tensor([True, False, True])
    ours = data.crop_and_flip(images, corners, flips)
    for image, (top, left), flip, own in zip(images, corners.tolist(), flips, ours, strict=True):
        cropped = crop(pad(image, 4), top, left, 32, 32)
        assert own.equal(hflip(cropped) if flip else cropped)


def test_workers_share_a_batch_and_an_epoch_has_each_image_once():
    both = (torch.from_numpy(pictures(12, 0)), torch.arange(12))
    made = data.Data(both, both)
    epochs = torch.cat([made.training_batch(1, step, 4)[1] for step in range(6)]).view(2, 12)
    assert epochs.sort().values.equal(torch.arange(12).expand(2, 12))
    assert not epochs[0].equal(epochs[1])
    shares = [made.training_batch(1, 2, 4, share)[0] for share in (slice(1), slice(1, 4))]
    assert torch.cat(shares).equal(made.training_batch(1, 2, 4)[0])


@pytest.mark.parametrize("best", [-14, -9, -3, 0, 3])
def test_the_search_finds_the_best_power_of_two_past_diverging_runs(best):
    tried = []

    def loss_at(exponent):
        tried.append(exponent)
        return None if exponent > best + 1 else abs(exponent - best)

    assert best_exponent(-3, loss_at) == best
    assert len(tried) == len(set(tried)) <= abs(best + 3) + 3


def test_the_papers_condition_tells_a_rank_one_matrix_from_a_sparse_one():
    assert gradients.condition(torch.ones(50, 18)) == pytest.approx(68 / 900, rel=1e-3)
    assert gradients.condition(torch.eye(50, 18)) == pytest.approx(68)


def test_a_codec_with_the_wrong_variance_is_caught(monkeypatch):
    gradient = torch.randn(32, 32, 3, 3, generator=torch.Generator().manual_seed(0))
    layer = gradients.describe(gradient, draws=16)
    assert layer["entry"]["bytes"] == pytest.approx(layer["spectral"]["bytes"], rel=0.03)
    decode = gradients.atomo.Codec.decode
    monkeypatch.setattr(gradients.atomo.Codec, "decode", lambda *given: decode(*given) / 2)
    with pytest.raises(RuntimeError, match="the variance is"):
        gradients.describe(gradient, draws=16)


def test_time_to_an_accuracy():
    curve = [[10, 2, 50], [20, 4, 70], [30, 6, 60], [40, 8, 80]]
    times = [outcomes.seconds_to(curve, target) for target in (30, 60, 75, 81)]
    assert times == [1, 3, 7.5, math.inf]
    short = curve[:1]
    assert outcomes.arrival([curve, curve, short], 60) == outcomes.Arrival(3, True)
    assert outcomes.arrival([curve, short, short], 60) == outcomes.Arrival(2, False)


@pytest.mark.parametrize(
    ("best", "qsgd", "terngrad", "verdicts"),
    [
        (3, [20, 70], [30, 70], ["Yes", "Yes", "Yes"]),
        (1, [19, 70], [29, 70], ["No", "No", "No"]),
        (4, [15, 20], [35, 20], ["Not shown", "Yes", "Yes"]),
    ],
)
def test_a_claim_holds_only_by_its_figure(best, qsgd, terngrad, verdicts):
    ends = {own.label: [10 if s == best else 12, 70] for s, own in SPECTRAL.items()}
    ends |= {own.label: qsgd for own in QSGD.values()} | {TERNGRAD.label: terngrad}
    runs = [{"label": label, "curve": [[1, *end]]} for label, end in ends.items()]
    settings = {"targets": [70], "job": vars(SIZES["small"].trainings[0].job)}
    assert [row[-1] for row in claims.rows([outcomes.Experiment(settings, runs)])] == verdicts


def test_results_go_on_only_under_the_same_settings(tmp_path):
    records.Record(tmp_path, "split", {"repeats": 3}).add(workers=2)
    run = records.Record(tmp_path, "split", {"repeats": 3}).find(workers=2)
    assert all(run[key] for key in ("commit", "machine", "software"))
    with pytest.raises(ValueError, match="repeats=3, and this run has 4"):
        records.Record(tmp_path, "split", {"repeats": 4})
    for text, message in (("{", "not JSON"), ('{"version": 2}', "version 2"), ("[]", "version")):
        (tmp_path / "split.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            outcomes.load(tmp_path)


def test_the_manuals_tables_are_those_of_the_stored_results():
    def cells(text):
        return re.sub(r"[- ]+", "", text)

    page = cells((ROOT / "docs/internals/paper.md").read_text())
    made = tables.all_of(outcomes.load(ROOT / "benchmarks/results"))
    assert len(made) == 5
    for title, table in made.items():
        assert cells(table) in page, title
