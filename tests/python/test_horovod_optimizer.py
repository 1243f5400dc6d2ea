"""DistributedOptimizer, against one process that sees every rank's data, and against DDP."""

import copy
import gc
import os
import time
import warnings

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import atomo
import atomo.horovod as hvd
from ranks import run_ranks


def make_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(20, 64), nn.Tanh(), nn.Linear(64, 64), nn.Linear(64, 8))


def sgd(model):
    return torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9, weight_decay=0.01)


def loss_of(model, step, rank=None):
    seed = 10 * step + (hvd.rank() if rank is None else rank)
    return model(torch.randn(4, 20, generator=torch.Generator().manual_seed(seed))).square().mean()


def mean_loss(model, step):
    return sum(loss_of(model, step, rank) for rank in range(hvd.size())) / hvd.size()


def start():
    os.environ["HOROVOD_FUSION_THRESHOLD"] = "6000"  # Several buckets, one of them oversized.
    warnings.simplefilter("error")
    # Torch 2.11 says this even to a caller that has chosen.
    warnings.filterwarnings("ignore", "Sparse invariant checks are implicitly disabled")
    hvd.init()


def wrap(model, make=sgd, **options):
    return hvd.DistributedOptimizer(make(model), model.named_parameters(), **options)


def train(model, optimizer, loss, steps=range(3)):
    for step in steps:
        optimizer.zero_grad()
        loss(model, step).backward()
        optimizer.step()
    return model.state_dict()


def alone(loss=mean_loss, make=make_model, steps=range(3)):
    model = make()
    return train(model, sgd(model), loss, steps)


def _plain():
    start()
    for options in [{}, {"gradient_predivide_factor": 3.0}, {"groups": 2}]:
        model = make_model()
        assert_close(train(model, wrap(model, **options), loss_of), alone())
    model = make_model()
    optimizer = hvd.DistributedOptimizer(sgd(model), op=hvd.Sum)
    assert isinstance(optimizer, torch.optim.SGD)
    assert_close(train(model, optimizer, loss_of), alone(lambda *x: hvd.size() * mean_loss(*x)))

    model = make_model()
    optimizer = wrap(model, compression=hvd.Compression.fp16)
    assert_close(train(model, optimizer, loss_of), alone(), atol=1e-4, rtol=0)
    assert optimizer.stats()["payload_bytes"] < 0.55 * 3 * sum(p.nbytes for p in model.parameters())

    model = make_model()
    optimizer = wrap(model, backward_passes_per_step=2)
    for step in range(3):
        optimizer.zero_grad(set_to_none=False)
        loss_of(model, step).backward()
        loss_of(model, step + 5).backward()
        optimizer.step()
    assert_close(model.state_dict(), alone(lambda m, s: mean_loss(m, s) + mean_loss(m, s + 5)))
    assert optimizer.stats()["steps"] == 3

    for make in (sgd, lambda model: torch.optim.LBFGS(model.parameters(), max_iter=3)):
        model, reference = make_model(), make_model()
        for m, o, loss in [
            (model, wrap(model, make), loss_of),
            (reference, make(reference), mean_loss),
        ]:

            def closure(m=m, o=o, loss=loss):
                o.zero_grad()
                (value := loss(m, 0)).backward()
                return value.detach()

            o.step(closure)
        assert_close(model.state_dict(), reference.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("size", [1, 3])
def test_training_equals_one_process(size):
    run_ranks(size, _plain)


def _like_the_hook():
    start()
    for method in ("qsgd:bits=2", "spectral:s=2"):
        ddp = DistributedDataParallel(make_model())
        state = atomo.register(ddp, method, seed=7)
        train(ddp, sgd(ddp), loss_of)
        model = make_model()
        optimizer = wrap(model, compression=method, seed=7)
        assert_close(train(model, optimizer, loss_of), ddp.module.state_dict(), atol=0, rtol=0)
        layers = optimizer.stats()["layers"]
        for own, of_hook in zip(layers, state.stats()["layers"], strict=True):
            # Only `register` samples the variance.
            assert own == of_hook | {"variance": 0 if own["method"] == "dense" else None}
        assert [layer["method"] == "dense" for layer in layers] == [False, True] * 3


def test_a_method_gives_the_hooks_bits():
    run_ranks(2, _like_the_hook)


def _overlap():
    start()
    model = make_model()
    optimizer = wrap(model)
    seen = []

    def stall(_):  # The backward pass stops here, before it reaches the first layer.
        deadline = time.monotonic() + 20
        while not optimizer.stats()["steps"] and time.monotonic() < deadline:
            time.sleep(0.001)
        seen.extend(layer["steps"] for layer in optimizer.stats()["layers"])

    hidden = model[0](torch.ones(20))
    hidden.register_hook(stall)
    model[1:](hidden).sum().backward()
    optimizer.step()
    assert (seen[0], seen[-1]) == (0, 1)


def test_buckets_travel_during_the_backward_pass():
    run_ranks(2, _overlap)


def _uneven(method):
    start()
    model = make_model()
    optimizer = wrap(model, compression=method)
    train(model, optimizer, loss_of, range([1, 3, 0][hvd.rank()]))
    del optimizer  # As when the training loop was a function.
    gc.collect()
    last = hvd.join()
    assert last == 1
    hvd.broadcast_parameters(model.state_dict(), last)

    def loss(model, step):
        return sum(loss_of(model, step, rank) for rank in ([1] if step else [0, 1])) / 3

    assert_close(model.state_dict(), alone(loss), atol=1e-6 if method == "dense" else 1e-3, rtol=0)
    assert not atomo.horovod._runtime.coordinator().shared


@pytest.mark.parametrize("method", ["dense", "qsgd:bits=8"])
def test_join_with_uneven_batches(method):
    run_ranks(3, _uneven, method)


def make_branches():
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Linear(20, 30) for _ in range(3)] + [nn.Embedding(9, 4, sparse=True)])
    model.append(nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last))
    model.phase = nn.Parameter(torch.randn(3, 2, dtype=torch.complex64))
    return model


def branch_loss(model, step, rank=None):
    rank = hvd.rank() if rank is None else rank
    loss = loss_of(model[(rank + step) % 2], step, rank) + (model.phase - rank).abs().sum()
    loss = loss + model[4](torch.arange(8.0).view(1, 2, 2, 2) * rank).sin().sum() / 50
    if step and rank <= step - 1:  # No rank, then one, then both.
        loss = loss + model[3](torch.tensor([rank, 5, 5])).square().sum()
    return loss


def _branches():
    start()

    def make(model):
        return torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)

    reference = make_branches()
    train(reference, make(reference), lambda *x: (branch_loss(*x, 0) + branch_loss(*x, 1)) / 2)
    for sparse_as_dense in (False, True):
        model = make_branches()
        train(model, wrap(model, make, sparse_as_dense=sparse_as_dense), branch_loss)
        assert_close(model.state_dict(), reference.state_dict())
        assert model[2].weight.grad is None
        assert model[3].weight.grad.is_sparse


def test_unused_sparse_complex_and_channels_last_parameters():
    run_ranks(2, _branches)


def _changes():
    start()
    model, reference = make_model(), make_model()
    replaced = wrap(model)
    for m, loss in [(model, loss_of), (reference, mean_loss)]:
        m[2].requires_grad_(False)
        optimizer = sgd(m[1:])
        if m is model:
            optimizer = hvd.DistributedOptimizer(optimizer)
        optimizer.add_param_group({"params": m[0].parameters()})
        train(m, optimizer, loss)
        m[2].requires_grad_(True)
        m[3].requires_grad_(False)
        replaced = None
        train(m, optimizer, loss)
    assert replaced is None
    assert_close(model.state_dict(), reference.state_dict())

    old, new = wrap(model), wrap(model)
    train(model, new, loss_of)
    assert (old.stats()["steps"], new.stats()["steps"]) == (0, 3)


def test_parameters_added_frozen_unfrozen_and_wrapped_again():
    run_ranks(2, _changes)


def _schedulers():
    start()
    results = []
    for when in ("alone", "before", "after"):
        model = make_model()
        optimizer = sgd(model)
        if when == "after":
            optimizer = hvd.DistributedOptimizer(optimizer)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
        if when == "before":
            optimizer = hvd.DistributedOptimizer(optimizer)
        optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        for step in range(3):
            train(model, optimizer, mean_loss if when == "alone" else loss_of, [step])
            scheduler.step()
        results.append(model.state_dict())
        assert_close(results[-1], results[0])


def test_a_scheduler_made_before_or_after_wrapping():
    run_ranks(2, _schedulers)


def _scaled():
    start()
    for fused, explicit in [(False, True), (False, False), (True, True), (True, False)]:

        def make(model, fused=fused):
            return torch.optim.Adam(model.parameters(), eps=0.01, fused=fused)

        model, reference = make_model(), make_model()
        optimizer, scaler = wrap(model, make), torch.amp.GradScaler("cpu", init_scale=64)
        for step in range(3):
            optimizer.zero_grad()
            overflow = torch.inf if (step, hvd.rank()) == (1, 1) else 1
            scaler.scale(loss_of(model, step) * overflow).backward()
            if explicit:
                optimizer.synchronize()
                scaler.unscale_(optimizer)
                with optimizer.skip_synchronize():
                    scaler.step(optimizer)
            else:
                scaler.step(optimizer)
            scaler.update()
        assert (scaler.get_scale(), optimizer.stats()["steps"]) == (32, 3)
        assert_close(model.state_dict(), train(reference, make(reference), mean_loss, [0, 2]))

    optimizer.zero_grad()
    scaler.scale(loss_of(model, 0)).backward()
    optimizer.param_groups[0]["lr"] /= 2  # A look is no change.
    scaler.step(optimizer)
    for too_late in (optimizer.synchronize, lambda: scaler.step(optimizer)):
        scaler.update()
        optimizer.zero_grad()
        scaler.scale(loss_of(model, 0)).backward()
        scaler.unscale_(optimizer)
        with pytest.raises(RuntimeError, match="unscaled after they were sent"):
            too_late()


def test_an_overflow_on_one_rank_skips_the_step_on_all():
    run_ranks(2, _scaled)


def _state():
    start()
    for steps in ([0, 0], [0, 2], [2, 0]):
        model = make_model()
        optimizer = torch.optim.AdamW(model.parameters(), lr=0.1 * (1 + hvd.rank()))
        before = copy.deepcopy(train(model, optimizer, loss_of, range(steps[hvd.rank()])))
        expected = hvd.broadcast_object(copy.deepcopy(optimizer.state_dict()), 1)
        wrapped = hvd.DistributedOptimizer(optimizer)
        hvd.broadcast_optimizer_state(wrapped, root_rank=1)
        assert wrapped.param_groups[0]["lr"] == optimizer.param_groups[0]["lr"] == 0.2
        assert_close(wrapped.state_dict()["state"], expected["state"])
        assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_broadcast_optimizer_state_whoever_has_stepped():
    run_ranks(2, _state)


def _misuse():
    start()
    model = make_model()
    named = list(model.named_parameters())
    invalid = {
        "repeat": {"named_parameters": named + named[:1]},
        "not in named_parameters": {"named_parameters": named[1:]},
        "must yield": {"named_parameters": model.parameters()},
        "above 0": {"backward_passes_per_step": 0},
        "needs op=hvd.Average": {"op": hvd.Sum, "gradient_predivide_factor": 2},
        "not Max": {"op": hvd.Max},
        "spectral": {"compression": "spectrl"},
    }
    for pattern, options in invalid.items():
        with pytest.raises(ValueError, match=pattern):
            hvd.DistributedOptimizer(sgd(model), **options)
    with pytest.raises(NotImplementedError, match="Adasum"):
        wrap(model, op=hvd.Adasum)
    with pytest.raises(hvd.HorovodInternalError, match="disagree on the compression"):
        wrap(model, compression=["qsgd", "terngrad"][hvd.rank()])
    with pytest.raises(hvd.HorovodInternalError, match=r"\[3, 2\].*\[4, 2\]"):
        wrap(nn.Linear(2, 3 + hvd.rank()))

    optimizer = wrap(model)
    loss_of(model, 0).backward()
    with pytest.raises(AssertionError, match=r"call step\(\) or synchronize"):
        optimizer.zero_grad()
    nn.utils.clip_grad_norm_(model.parameters(), 0.01)
    with pytest.raises(RuntimeError, match="before clipping"):
        optimizer.step()
    loss_of(model, 0).backward()
    with pytest.raises(AssertionError, match="more than backward_passes_per_step=1"):
        loss_of(model, 0).backward()


def test_misuse_raises():
    run_ranks(2, _misuse)


def _share_a_tensor():
    start()
    model = nn.ParameterList(torch.zeros(5) for _ in range(3))
    optimizer = wrap(model)
    (torch.stack([*model]) * torch.full((3, 5), 1.0 + hvd.rank())).sum().backward()
    optimizer.synchronize()
    assert all(parameter.grad.eq(1.5).all() for parameter in model)


def test_gradients_may_be_views_of_one_tensor():
    run_ranks(2, _share_a_tensor)


def _same_memory():
    start()
    for factor in (1.0, 4.0):
        model = nn.ParameterList(torch.zeros(6) for _ in range(2))
        optimizer = wrap(model, gradient_predivide_factor=factor)
        total = model[0].view(2, 3) + model[1].view(2, 3)
        (total * torch.full((2, 3), 1.0 + hvd.rank())).sum().backward()
        assert model[0].grad.data_ptr() == model[1].grad.data_ptr()
        optimizer.synchronize()
        assert all(parameter.grad.eq(1.5).all() for parameter in model)


def test_gradients_may_be_the_same_memory():
    run_ranks(2, _same_memory)


def _with_graphs():
    start()
    warnings.filterwarnings("ignore", r"Using backward\(\) with create_graph=True")
    for factor in (1.0, 4.0):
        model = nn.ParameterList(torch.ones(3) for _ in range(2))
        optimizer = wrap(model, gradient_predivide_factor=factor)
        sum((1 + hvd.rank()) * own.square().sum() for own in model).backward(create_graph=True)
        before = [parameter.grad for parameter in model]
        optimizer.synchronize()
        for parameter, gradient in zip(model, before, strict=True):
            assert parameter.grad is gradient
            assert gradient.requires_grad
            assert gradient.eq(3).all()


def test_gradients_may_have_graphs():
    run_ranks(2, _with_graphs)


def _warns_by_parameter():
    start()
    model = nn.ParameterList(torch.zeros(40, 40) for _ in range(3))
    model[2].requires_grad_(False)
    optimizer = wrap(model, compression="qsgd")

    def add_to(index):
        model[index].sum().backward()
        optimizer.synchronize()

    add_to(0)
    add_to(1)  # No exchange has written this gradient.
    model[2].requires_grad_(True)
    add_to(2)  # Nor this one, which gets a new bucket.
    model[0].grad = model[0].grad.clone()
    add_to(0)  # Nor this copy.
    with pytest.warns(UserWarning, match="averaged already"):
        add_to(2)


def test_only_adding_to_a_result_warns():
    run_ranks(2, _warns_by_parameter)
