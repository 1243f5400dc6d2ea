"""The hook, the bare collectives and the parameter server, over NCCL and over Gloo."""

import copy
import io
import json

import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import atomo
from devices import (
    device_launches,
    from_all_ranks,
    hold_up_stream,
    mean_gradients,
    same_on_all_ranks,
    total_of,
    values_of,
)
from ranks import rank_device
from training import (
    FORMS,
    TINY_BUCKETS,
    Cnn,
    backward,
    batch,
    gradients,
    matrices,
    relative_error,
    same_bits,
    train,
    wrap,
)

UNBIASED = [
    *(f"qsgd:exchange={name}" for name in ("allgather", "scatter", "server")),
    "hadamard",
    "spectral:s=3",
    "entry:draw=independent",
]
WITH_FEEDBACK = ["tight", "lowrank:rank=2", "qsgd:bits=3,feedback=on"]


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


def dense_gives_the_mean_of_plain_ddp():
    for layout in (torch.contiguous_format, torch.channels_last):
        plain, ours = (
            train(wrap(lambda own=layout: Cnn().to(memory_format=own), method)[0], steps=3)
            for method in (None, "dense")
        )
        # cuDNN need not repeat itself, and rounds to TF32.
        assert max(map(relative_error, ours, plain)) < 1e-2


def every_rank_gets_the_same_unbiased_mean():
    def channels_last():
        return matrices().to(memory_format=torch.channels_last)

    for make, method in [*((matrices, own) for own in UNBIASED), (channels_last, "spectral:s=3")]:
        model, _ = wrap(make, method, **TINY_BUCKETS)
        means = [flat(backward(model, batch(0))) for _ in range(12)]
        assert same_on_all_ranks(means), method
        errors = torch.stack(means) - flat(mean_gradients(model, 0))
        # Independent errors of mean zero add in squares, and a bias would add 12 times faster.
        assert 0 < errors.sum(0).square().sum() < 2 * errors.square().sum(), method


def accumulation_codes_only_what_was_added():
    for options in (TINY_BUCKETS, {"gradient_as_bucket_view": True}):
        model, _ = wrap(matrices, "qsgd:exchange=allgather", **options)
        once = relative_error(backward(model, batch(0)), mean_gradients(model, 0))
        model.zero_grad(set_to_none=False)
        truth = 0
        for step in range(8):
            model(batch(step)).backward()
            for parameter in model.parameters():
                parameter.grad.mul_(0.9)
            truth = 0.9 * (truth + flat(mean_gradients(model, step)))
        assert same_on_all_ranks(gradients(model))
        assert relative_error([flat(gradients(model))], [truth]) < 1.1 * once


def both_forms_of_the_hook_agree_in_every_dtype():
    for dtype in (torch.float32, torch.float16, torch.bfloat16, torch.float64):
        models = [wrap(lambda own=dtype: matrices(own), "qsgd:bits=8", form)[0] for form in FORMS]
        first, second = (backward(model, batch(0)) for model in models)
        assert same_bits(first, second), dtype
        assert 1e-3 < relative_error(first, mean_gradients(models[0], 0)) < 0.02, dtype


def a_busy_stream_changes_no_bit():
    """Nothing in a step waits for the device, so a missing event would show as a wrong value."""
    models = [wrap(matrices, "qsgd", **TINY_BUCKETS)[0] for _ in range(2)]
    expected = train(models[0])[-1]
    train(models[1], steps=3)
    models[1].zero_grad()
    loss = models[1](batch(3))
    hold_up_stream()
    loss.backward()
    assert same_bits(gradients(models[1]), expected)


def scaled_step(model, scaler, step, overflows=False):
    """The unscaled gradients, or None if the scaler skipped the step."""
    optimizer, scale = torch.optim.SGD(model.parameters()), scaler.get_scale()
    optimizer.zero_grad()
    scaler.scale(model(batch(step)) * (torch.inf if overflows else 1)).backward()
    scaler.step(optimizer)
    scaler.update()
    return gradients(model) if scaler.get_scale() >= scale else None


def scaled_model(method):
    """Under all-gather, a rank's residual is all that the mean has yet to get from it."""
    scaler = torch.amp.GradScaler(rank_device().type, init_scale=64.0, growth_interval=2)
    model, _ = wrap(matrices, None)
    method += f"{',' if ':' in method else ':'}exchange=allgather"
    return model, atomo.register(model, method, scaler=scaler), scaler


def mean_residuals(state):
    """By name, and without the loss scale."""
    means = {}
    for name, layer in state.state_dict()["layers"].items():
        if kept := layer.get("kept", {}).get(str(dist.get_rank())):
            residual, _, scale = kept
            means[name] = residual.to(rank_device()) / scale / dist.get_world_size()
            dist.all_reduce(means[name])
    return means


def feedback_loses_nothing_to_a_changing_scale_or_an_overflow():
    last = dist.get_rank() == dist.get_world_size() - 1
    for method in WITH_FEEDBACK:
        model, state, scaler = scaled_model(method)
        steps = [scaled_step(model, scaler, step, last and step == 3) for step in range(7)]
        taken = [step for step, result in enumerate(steps) if result is not None]
        assert taken == [0, 1, 2, 4, 5, 6], method
        assert same_on_all_ranks(flat(steps[step]) for step in taken), method

        residuals, truths = mean_residuals(state), [mean_gradients(model, step) for step in taken]
        assert "weights.3" in residuals, method  # `tight` keeps none for the smallest layers.
        for index, (name, _) in enumerate(model.module.named_parameters()):
            if name in residuals:
                sent = sum(steps[step][index] for step in taken).flatten()
                truth = sum(own[index] for own in truths).flatten()
                assert relative_error([sent], [truth]) > 5e-3, (method, name)
                assert relative_error([sent + residuals[name]], [truth]) < 1e-3, (method, name)


def a_checkpoint_resumes_feedback_to_the_same_bits():
    for method in WITH_FEEDBACK:
        model, state, scaler = scaled_model(method)
        for step in range(3):
            scaled_step(model, scaler, step)
        file = io.BytesIO()
        torch.save([scaler.state_dict(), state.state_dict()], file)
        file.seek(0)
        expected = [scaled_step(model, scaler, step) for step in (3, 4)]

        saved_scaler, saved_state = torch.load(file, weights_only=True)
        model, state, scaler = scaled_model(method)
        scaler.load_state_dict(saved_scaler)
        state.load_state_dict(saved_state)
        assert same_bits([scaled_step(model, scaler, step) for step in (3, 4)], expected), method


def auto_settles_alike_on_all_ranks_and_within_its_bound():
    model, state = wrap(matrices, "auto:variance=0.05")
    means = train(model, steps=14)[-1]
    assert state.choice() is not None
    assert len(set(from_all_ranks(json.dumps(state.choice())))) == 1
    assert same_on_all_ranks(means)
    # The scatter exchange codes twice.
    assert relative_error(means, mean_gradients(model, 13)) ** 2 < 2 * 0.05


def sparse_gradients_travel_exact():
    def build():
        return nn.Sequential(nn.EmbeddingBag(50, 16, sparse=True), nn.Linear(16, 4))

    def loss(model, rank):
        """Ranks have different numbers of rows, some of them twice and some in common."""
        rows = torch.tensor([[7, 7, *range(rank, 3 * rank + 2)]], device=rank_device())
        return model(rows).square().sum()

    model, _ = wrap(build, "qsgd")
    alone, size = copy.deepcopy(model.module), dist.get_world_size()
    (sum(loss(alone, rank) for rank in range(size)) / size).backward()
    for _ in range(2):
        model.zero_grad()
        loss(model, dist.get_rank()).backward()
        assert model.module[0].weight.grad.is_sparse
        assert_close(gradients(model)[0], gradients(alone)[0])


def bare_collectives_estimate_every_ranks_tensor():
    values = values_of()
    gathered = atomo.all_gather(values, "qsgd:bits=8")
    atomo.all_reduce(values, "qsgd:bits=8")
    assert same_on_all_ranks([values, *gathered])
    assert 1e-3 < relative_error([values], [total_of()]) < 0.02
    assert 1e-3 < relative_error(gathered, map(values_of, range(dist.get_world_size()))) < 0.02


def bare_collectives_keep_their_place_in_the_stream():
    values, size = values_of(0, (1024, 1024)), dist.get_world_size()
    total = values.clone()
    for _ in range(3):
        total.mul_(dist.get_rank() + 1)
        atomo.all_reduce(total, "dense", async_op=True).wait()
        total.div_(size * (size + 1) / 2)
    assert_close(total, values)


def the_parameter_server_steps_by_its_workers_mean():
    model, workers = matrices().to(rank_device()), range(1, dist.get_world_size())
    server = atomo.ParameterServer(model, torch.optim.SGD(model.parameters(), lr=1), "qsgd:bits=8")
    for step in range(3):
        if not server.is_server:
            model(batch(step)).backward()
        server.step()
    weights = flat(model.parameters()).detach()
    assert same_on_all_ranks([weights])
    expected = -sum(flat(mean_gradients(model, step, workers)) for step in range(3))
    assert 1e-3 < relative_error([weights], [expected]) < 0.02


test_replicated = device_launches(
    [
        bare_collectives_estimate_every_ranks_tensor,
        bare_collectives_keep_their_place_in_the_stream,
        dense_gives_the_mean_of_plain_ddp,
        every_rank_gets_the_same_unbiased_mean,
        accumulation_codes_only_what_was_added,
        both_forms_of_the_hook_agree_in_every_dtype,
        a_busy_stream_changes_no_bit,
        feedback_loses_nothing_to_a_changing_scale_or_an_overflow,
        a_checkpoint_resumes_feedback_to_the_same_bits,
        auto_settles_alike_on_all_ranks_and_within_its_bound,
        sparse_gradients_travel_exact,
        the_parameter_server_steps_by_its_workers_mean,
    ]
)
