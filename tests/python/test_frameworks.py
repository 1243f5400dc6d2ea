"""Lightning, Fabric, Accelerate and the Transformers Trainer: the real libraries, on two ranks.

They take seconds to import, so every case runs in one launch, and this process never imports them.
"""

import csv
import gc
import importlib
import os
import pickle
import sys
import traceback
import warnings
import weakref
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import atomo
from atomo._compat import features
from atomo._compat import frameworks as compat
from ranks import run_ranks

RUNS = ["lightning", "pytorch_lightning", "fabric", "accelerate", "transformers"]
EXAMPLES = ["lightning", "fabric", "accelerate", "transformers"]
METHODS = ["qsgd:bits=2", "qsgd:bits=4,feedback=on"]  # The second has a state for each rank.
OPTIONS = {"seed": 7, "warmup_steps": 1, "overrides": {"*head.*": "qsgd:bits=3"}}
PATIENCE = timedelta(seconds=60)


def resumes_to_the_bits_of_plain_ddp(f, folder, name, method):
    run = getattr(f, f"with_{name}")
    for steps in (range(3), range(3, 6)):
        model, compression = run(method, OPTIONS, steps, folder)
        expected, _ = f.plain(method, OPTIONS, range(steps.stop))
        assert torch.equal(f.weights(model), f.weights(expected)), steps
        dist.barrier()
    stats = compression.stats()
    assert stats["dense_bytes"] > 2 * stats["payload_bytes"] > 0
    assert str(compression) == str(compression.state)
    assert "body.weight" in str(compression)


def example_compresses(f, folder, name):
    stats = importlib.import_module(f"with_{name}").main(steps=3)
    assert stats["steps"] == 3
    assert stats["dense_bytes"] > 6 * stats["payload_bytes"]
    assert 0 < stats["wire_bytes"] < stats["dense_bytes"] / 6


def a_second_fit_goes_on_with_the_state(f, folder):
    method = METHODS[-1]
    callback = atomo.lightning.CompressionCallback(method, **OPTIONS)
    model, trainer = f.lightning_module(f.lightning), f.lightning_trainer(f.lightning, callback, 2)
    trainer.fit(model)
    trainer.fit_loop.epoch_loop.max_steps = 4
    trainer.fit(model)
    expected, _ = f.plain(method, OPTIONS, range(2))
    f.descend(expected, f.sgd(expected), range(2, 4))  # Each fit makes a new optimiser.
    assert torch.equal(f.weights(model), f.weights(expected))

    model.net.body.requires_grad_(False)
    trainer.fit_loop.epoch_loop.max_steps = 5
    trainer.fit(model)
    steps = {layer["name"]: layer["steps"] for layer in callback.stats()["layers"]}
    assert steps == {"net.head.weight": 1, "net.head.bias": 1}


def a_second_train_is_compressed_too(f, folder):
    trainer = f.NetTrainer(folder, 2)
    compression = atomo.transformers.register(trainer)
    trainer.train()
    trainer.train()
    assert compression.stats()["steps"] == 4
    with pytest.raises(ValueError, match="already registered"):
        atomo.transformers.register(trainer)


def lightning_logs_the_figures_at_its_own_steps(f, folder):
    """A step is two batches, and the first two steps are exact."""
    for package in (f.lightning.pytorch, f.pytorch_lightning):
        logger = package.loggers.CSVLogger(folder, package.__name__, "only")
        settings = {"accelerator": "cpu", "devices": 2, "strategy": "ddp", "logger": logger}
        settings |= {"enable_checkpointing": False, "enable_progress_bar": False}
        callback = atomo.lightning.CompressionCallback(warmup_steps=2)
        cadence = {"max_steps": 5, "log_every_n_steps": 2, "accumulate_grad_batches": 2}
        trainer = package.Trainer(callbacks=[callback], **settings, **cadence)
        trainer.fit(f.lightning_module(package), f.DataLoader(range(40)))
        dist.barrier()
        with open(Path(logger.log_dir, "metrics.csv")) as file:
            ratios = {row["step"]: float(row["atomo/ratio"]) for row in csv.DictReader(file)}
        assert ratios == pytest.approx({"1": 1, "3": 6.6}, rel=0.1)
        logged = {key: value.item() for key, value in trainer.logged_metrics.items()}
        assert dist.get_rank() or logged["atomo/ratio"] == ratios["3"]


def the_trainer_logs_the_figures_at_its_own_steps(f, folder):
    trainer, reported = f.NetTrainer(folder, 5), []

    class Reporter(f.transformers.TrainerCallback):
        """TensorBoard's and W&B's callbacks also come before Atomo's."""

        def on_log(self, *_, logs, **__):
            reported.append(logs.get("atomo/ratio"))

    trainer.args.logging_steps = 2
    trainer.add_callback(Reporter())
    atomo.transformers.register(trainer, warmup_steps=2)
    trainer.train()
    assert [row.get("atomo/ratio") for row in trainer.state.log_history] == reported
    assert reported == [1, pytest.approx(6.6, rel=0.1), None]


def a_checkpoint_without_atomo_warns(f, folder):
    f.NetTrainer(folder, 2).train()
    dist.barrier()
    with pytest.warns(UserWarning, match="checkpoint-2 holds no state of Atomo's"):
        _, compression = f.with_transformers(METHODS[0], {}, range(2, 3), folder)
    assert compression.stats()["steps"] == 1


def a_checkpoint_of_another_method_is_refused(f, folder):
    f.with_accelerate("qsgd:bits=2", {}, range(1), folder)
    dist.barrier()
    with pytest.raises(ValueError, match=r"qsgd.*allow_method_change=True"):
        f.with_accelerate("terngrad", {}, range(1, 2), folder)


def goes_on_with_another_method_if_asked(f, folder, name):
    run = getattr(f, f"with_{name}")
    run(METHODS[-1], OPTIONS, range(2), folder)
    dist.barrier()
    model, _ = run("terngrad", {**OPTIONS, "allow_method_change": True}, range(2, 4), folder)

    net = f.Net()
    optimizer, saved = f.sgd(net), None
    for method, steps in ((METHODS[-1], range(2)), ("terngrad", range(2, 4))):
        state = atomo.register(plain := f.DistributedDataParallel(net), method, **OPTIONS)
        if saved:
            state.load_state_dict(saved, allow_method_change=True)
        f.descend(plain, optimizer, steps)
        saved = state.state_dict()
        del plain, state
        gc.collect()
    assert torch.equal(f.weights(model), f.weights(net))


def a_checkpoint_that_lacks_a_ranks_file_warns_there(f, folder):
    f.with_accelerate(METHODS[-1], {}, range(1), folder)
    if dist.get_rank() == 1:
        (folder / "atomo_0_rank_1.pt").unlink()
    dist.barrier()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        f.with_accelerate(METHODS[-1], {}, range(1, 2), folder)
    assert sum("lacks rank 1's residuals" in str(own.message) for own in caught) == dist.get_rank()


def accelerate_keeps_a_file_for_each_model_and_rank(f, folder):
    accelerator = f.Accelerator(cpu=True)
    for model in (models := accelerator.prepare(f.Net(), f.Net())):
        atomo.accelerate.register(accelerator, model)
    if dist.get_rank() == 0:
        (folder / "atomo_0_rank_2.pt").touch()  # As a run on three ranks left it.
    accelerator.save_state(folder)
    dist.barrier()
    expected = {f"atomo_{model}_rank_{rank}.pt" for model in range(len(models)) for rank in (0, 1)}
    assert {path.name for path in folder.glob("atomo*")} == expected


def accelerate_saves_an_unwrapped_models_state_and_frees_it_with_the_model(f, folder):
    accelerator = f.Accelerator(cpu=True)
    model = accelerator.prepare(f.Net())
    compression = weakref.ref(atomo.accelerate.register(accelerator, model, "tight"))
    model = accelerator.unwrap_model(model)
    gc.collect()
    accelerator.save_state(folder)
    assert (folder / f"atomo_0_rank_{dist.get_rank()}.pt").exists()
    assert b"Compression" not in pickle.dumps(model)
    del model
    accelerator.free_memory()
    assert compression() is None


def the_frameworks_scaler_is_handed_over(f, folder):
    scaler = torch.amp.GradScaler("cpu")

    def lightning():
        plugin = f.lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        callback = atomo.lightning.CompressionCallback()
        trainer = f.lightning_trainer(f.lightning, callback, 1, plugins=[plugin])
        trainer.fit(f.lightning_module(f.lightning))

    def fabric():
        plugin = f.lightning.fabric.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        fabric = f.lightning.Fabric(accelerator="cpu", devices=2, strategy="ddp", plugins=[plugin])
        fabric.launch()
        atomo.lightning.register(fabric, fabric.setup(f.Net()))

    def accelerate():
        accelerator = f.Accelerator(cpu=True)
        accelerator.scaler = scaler  # It makes one itself only for a GPU.
        atomo.accelerate.register(accelerator, accelerator.prepare(f.Net()))

    def transformers():
        trainer = f.NetTrainer(folder, 1)
        trainer.accelerator.scaler = scaler
        atomo.transformers.register(trainer)
        trainer.train()

    for run in (lightning, fabric, accelerate, transformers):
        spy = mock.create_autospec(atomo.register, side_effect=atomo.register)
        with mock.patch("atomo._frameworks.register", spy):
            run()
        assert spy.call_args.kwargs["scaler"] is scaler, run.__name__


def a_callback_that_an_earlier_release_pickled_loads(f, folder):
    path = Path(__file__).parents[1] / "data/pickles_0_1_0/callback.pkl"
    callback = pickle.loads(path.read_bytes())
    assert (type(callback), callback.method) == (atomo.lightning.CompressionCallback, "terngrad")


def private_names_keep_their_contracts(f, folder):
    """This is the part of test_compat.py that needs the frameworks imported."""
    for feature in (
        features.FABRIC,
        features.LIGHTNING_LOGS,
        features.ACCELERATE,
        features.TRANSFORMERS,
    ):
        assert feature.status() == "yes"
    fabric = f.lightning.Fabric(accelerator="cpu", devices=2, strategy="ddp")
    fabric.launch()
    wrapped = fabric.setup(net := f.Net())
    assert compat.fabric_wrapped(wrapped).module is net
    assert compat.fabric_wrapped(net) is None
    accelerator = f.Accelerator(cpu=True)
    nets = [accelerator.prepare(f.Net()) for _ in range(2)]
    held = compat.prepared_models(accelerator)
    assert [id(next(m.parameters())) for m in held] == [id(next(m.parameters())) for m in nets]
    trainer, save, load = f.NetTrainer(folder, 1), mock.Mock(), mock.Mock()
    replaced = compat.replace_optimizer_io(trainer, save, load)
    trainer.train()
    assert [method.__self__ for method in replaced] == [trainer, trainer]
    checkpoint = save.call_args.args[0]
    assert Path(checkpoint).parent == folder
    compat.replace_optimizer_io(trainer := f.NetTrainer(folder, 2), save, load)
    trainer.train(resume_from_checkpoint=checkpoint)
    load.assert_called_with(checkpoint)

    del wrapped._modules["_forward_module"], accelerator._models
    with pytest.raises(ValueError, match="Fabric needs _forward_module"):
        atomo.lightning.register(fabric, wrapped)
    with pytest.raises(ValueError, match="Accelerate needs _models"):
        atomo.accelerate.register(accelerator, nets[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(f.transformers.Trainer, "_save_optimizer_and_scheduler")
        with pytest.raises(ValueError, match=r"Transformers needs Trainer\._save_optimizer_and"):
            atomo.transformers.register(f.NetTrainer(folder, 1))


def lightning_syncs_its_logs_on_the_backend(f, folder):
    rank = dist.get_rank()
    dist.destroy_process_group()
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("atomo", store=store, rank=rank, world_size=2, timeout=PATIENCE)

    def validation_step(module, _batch):
        module.log("rank", float(rank), sync_dist=True, batch_size=2)
        assert module.all_gather(torch.tensor(rank)).tolist() == [0, 1]
        assert not torch.is_inference_mode_enabled()  # As on Gloo.

    for package in (f.lightning, f.pytorch_lightning):
        model = f.lightning_module(package)
        type(model).validation_step = validation_step
        quiet = {"logger": False, "enable_progress_bar": False}
        trainer = package.Trainer(accelerator="cpu", devices=2, strategy="ddp", **quiet)
        assert trainer.validate(model, model.train_dataloader(), verbose=False) == [{"rank": 0.5}]


def wrong_arguments_are_named(f, folder):
    fabric, accelerator = f.lightning.Fabric(accelerator="cpu"), f.Accelerator(cpu=True)
    callback = atomo.lightning.CompressionCallback
    trainer = f.lightning_trainer(f.lightning, callback(), 1)
    for call, message in [
        (lambda: callback("gzip"), "gzip"),
        (lambda: callback(sead=1), "unknown option 'sead'; valid are seed, "),
        (lambda: callback().load_state_dict({"layers": {}}), "its own state_dict"),
        (lambda: atomo.lightning.register(trainer, f.Net()), "a Trainer takes callbacks="),
        (lambda: atomo.lightning.register(fabric, f.Net()), "what fabric.setup returned, not Net"),
        (lambda: atomo.accelerate.register(f.Net(), accelerator), "an Accelerator, not Net"),
        (lambda: atomo.accelerate.register(accelerator, f.Net()), "what accelerator.prepare"),
        (lambda: atomo.transformers.register(trainer.strategy), "Trainer, not DDPStrategy"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def a_strategy_without_ddp_or_fsdp_is_refused(f, folder):
    callback = atomo.lightning.CompressionCallback()
    trainer = f.lightning_trainer(f.lightning, callback, 1, devices=1, strategy="auto")
    with pytest.raises(ValueError, match=r"DistributedDataParallel.*not Module"):
        trainer.fit(f.lightning_module(f.lightning))


def a_run_that_is_not_distributed_warns(f, folder):
    dist.destroy_process_group()
    callback = atomo.lightning.CompressionCallback()
    trainer = f.lightning_trainer(f.lightning, callback, 1, devices=1, strategy="auto")
    model = f.lightning_module(f.lightning)
    model.net.forward = lambda _step: model.net.head.weight.sum()
    with pytest.warns(UserWarning, match="Atomo compresses nothing"):
        trainer.fit(model)
    trainer.save_checkpoint(folder / f"{os.environ['RANK']}.ckpt")
    assert "nothing compressed" in str(callback)
    with pytest.raises(RuntimeError, match="not distributed"):
        callback.stats()


CASES = [
    *((resumes_to_the_bits_of_plain_ddp, name, method) for name in RUNS for method in METHODS),
    (a_second_fit_goes_on_with_the_state,),
    (a_second_train_is_compressed_too,),
    (lightning_logs_the_figures_at_its_own_steps,),
    (the_trainer_logs_the_figures_at_its_own_steps,),
    (a_checkpoint_without_atomo_warns,),
    (a_checkpoint_of_another_method_is_refused,),
    *((goes_on_with_another_method_if_asked, name) for name in EXAMPLES),
    (a_checkpoint_that_lacks_a_ranks_file_warns_there,),
    (accelerate_keeps_a_file_for_each_model_and_rank,),
    (accelerate_saves_an_unwrapped_models_state_and_frees_it_with_the_model,),
    (the_frameworks_scaler_is_handed_over,),
    (a_callback_that_an_earlier_release_pickled_loads,),
    (private_names_keep_their_contracts,),
    (lightning_syncs_its_logs_on_the_backend,),
    (wrong_arguments_are_named,),
    (a_strategy_without_ddp_or_fsdp_is_refused,),
    (a_run_that_is_not_distributed_warns,),
    *((example_compresses, name) for name in EXAMPLES),
]


def run_cases(root):
    """Each case's traceback, or None. Each gets a new group, so that a failure stays its own."""
    rank = dist.get_rank()
    # As under torchrun.
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1")
    assert not {"lightning", "pytorch_lightning", "accelerate", "transformers"} & set(sys.modules)
    f = importlib.import_module("frameworks")
    failures = []
    for index, (case, *arguments) in enumerate(CASES):
        if dist.is_initialized():
            dist.destroy_process_group()
        (folder := Path(root, str(index))).mkdir(exist_ok=True)
        store = dist.FileStore(str(root / f"{index}.store"), 2)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=PATIENCE)
        dist.barrier()
        try:
            case(f, folder, *arguments)
            failures.append(None)
        except (Exception, pytest.fail.Exception):
            failures.append(traceback.format_exc())
    return failures


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    return run_ranks(2, run_cases, tmp_path_factory.mktemp("frameworks"), timeout=300)


@pytest.mark.parametrize(
    "index", range(len(CASES)), ids=["-".join([case.__name__, *rest]) for case, *rest in CASES]
)
def test_case(failures, index):
    if failed := [f"rank {rank}: {own[index]}" for rank, own in enumerate(failures) if own[index]]:
        pytest.fail("\n".join(failed), pytrace=False)
