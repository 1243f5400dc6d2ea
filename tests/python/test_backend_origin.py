"""Which sums the "atomo" backend takes for gradients, by the code that asks for them."""

import contextlib
import copy
import importlib
import inspect
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as functional
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.post_localSGD_hook import (
    PostLocalSGDState,
    post_localSGD_hook,
)
from torch.distributed.algorithms.join import Join, Joinable, JoinHook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.distributed.tensor import DTensor, Partial
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import atomo
from atomo._compat import callers
from atomo._dist import origin
from ranks import shared_launch
from test_backend import SHAPE, assert_coded, assert_exact, coded_bytes, own, total, weights
from training import backward, batch, noise, same_bits, wrap


@contextlib.contextmanager
def codes(num_bytes):
    """So many bytes are compressed inside, and Atomo does not warn."""
    before = coded_bytes()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert coded_bytes() - before == num_bytes
    assert [str(own.message) for own in caught if "ATOMO_SCOPE" in str(own.message)] == []


def summed(tensor):
    dist.all_reduce(tensor := tensor.clone(memory_format=torch.contiguous_format))
    return tensor


def post_local_sgd(group):
    torch.manual_seed(0)
    model = DistributedDataParallel(nn.Linear(160, 160), process_group=group)
    alone, _ = dist.new_subgroups(1)
    model.register_comm_hook(PostLocalSGDState(group, alone, 0), post_localSGD_hook)
    plain = torch.optim.SGD(model.parameters(), 1.0)
    optimizer = PostLocalSGDOptimizer(plain, PeriodicModelAverager(2, 0, group))
    for step in range(5):
        optimizer.zero_grad()
        model(noise((8, 160), batch(step))).square().mean().backward()
        optimizer.step()
    return list(model.parameters())


def averaged_weights_are_exact():
    with codes(0):
        assert same_bits(post_local_sgd(None), post_local_sgd(dist.new_group(backend="gloo")))


def output_and_gradient(run):
    inputs = noise(SHAPE, 0).requires_grad_()
    output = run(inputs)
    output.square().sum().backward()
    return output.detach() + 0, inputs.grad


def assert_runs_like(whole, parallel):
    truth = output_and_gradient(whole)
    runs = [parallel, torch.compile(parallel, backend="aot_eager")]
    runs += [lambda x, kind=kind: checkpoint(parallel, x, use_reentrant=kind) for kind in (0, 1)]
    for run in runs:
        with codes(0):
            for result, expected in zip(output_and_gradient(run), truth, strict=True):
                assert_exact(result, expected)


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(128, 64, False), nn.Tanh(), nn.Linear(64, 128, False))


def dtensors_are_exact():
    whole, mesh = mlp(), init_device_mesh("cpu", (2,))
    plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
    assert_runs_like(whole, parallelize_module(copy.deepcopy(whole), mesh, plan))
    with codes(0):
        assert_exact(DTensor.from_local(own(), mesh, [Partial()]).full_tensor(), total())


class SumForward(torch.autograd.Function):
    forward = staticmethod(lambda _, values: summed(values))
    backward = staticmethod(lambda _, gradient: gradient)


class SumBackward(torch.autograd.Function):
    forward = staticmethod(lambda _, values: values.clone())
    backward = staticmethod(lambda _, gradient: summed(gradient))


class Copy(torch.autograd.Function):
    forward = staticmethod(lambda _, values: values.clone())
    backward = staticmethod(lambda _, gradient: gradient)


class SplitByHand(nn.Module):
    def __init__(self, whole):
        super().__init__()
        self.up = whole[0].weight.detach().chunk(2)[dist.get_rank()]
        self.down = whole[2].weight.detach().chunk(2, 1)[dist.get_rank()]

    @torch.compiler.disable
    def forward(self, inputs):
        return SumForward.apply((SumBackward.apply(inputs) @ self.up.T).tanh() @ self.down.T)


def tensor_parallelism_by_hand_is_exact():
    assert_runs_like(mlp(), SplitByHand(mlp()))


def a_hook_on_an_activation_is_exact_and_one_on_a_parameter_is_not():
    weight = torch.zeros(SHAPE, requires_grad=True)
    repeated = checkpoint(torch.clone, weight, use_reentrant=True)
    for activation in (weight + 0, Copy.apply(weight), repeated):
        activation.register_hook(summed)
        with codes(0):
            activation.backward(own())
        assert_exact(weight.grad, total())
        weight.grad = None
    weight.register_post_accumulate_grad_hook(lambda leaf: dist.all_reduce(leaf.grad))
    with codes(weight.nbytes):
        (weight + 0).backward(own())
    assert_coded(weight.grad, total())


def the_end_of_a_reentrant_pass_is_coded():
    def at_end(_):
        torch.autograd.Variable._execution_engine.queue_callback(lambda: summed(own()))

    weight = torch.ones(1, requires_grad=True)
    weight.register_hook(at_end)
    with codes(own().nbytes):
        checkpoint(weight.mul, torch.ones(1, requires_grad=True), use_reentrant=True).backward()


class StepsInForward(nn.Module):
    """As Lightning's manual optimisation does."""

    def forward(self, model):
        return backward(model, batch(0))


def data_parallel_gradients_are_coded():
    for options in ({}, {"static_graph": True}, {"find_unused_parameters": True}):
        model, _ = wrap(weights, None, **options)
        with codes(2 * 4 * (192 * 128 + 100)):
            backward(model, batch(0))
            StepsInForward()(model)
    mesh, cpu = init_device_mesh("cpu", (2,)), torch.device("cpu")
    for model in (
        fully_shard(nn.Linear(128, 192, False), mesh=mesh),
        FullyShardedDataParallel(nn.Linear(128, 192, False), device_id=cpu),
    ):
        with codes(4 * 192 * 128):
            model(own().requires_grad_()).sum().backward()


def a_compiled_model_under_ddp_is_coded():
    model = DistributedDataParallel(nn.Linear(128, 192, False))
    with codes(4 * 192 * 128):
        torch.compile(model, backend="aot_eager")(own()).sum().backward()


def a_compiled_step_under_ddp_is_coded():
    model = DistributedDataParallel(nn.Linear(128, 192, False))
    step = torch.compile(lambda inputs: model(inputs).sum().backward(), backend="eager")
    with codes(3 * 4 * 192 * 128):
        for _ in range(3):
            step(own())


def in_two_stages(_, bucket):
    """A gather, and two sums in callbacks. Only on rank 1 are those likely to run at once."""

    def late(work):
        future = work.get_future()
        if dist.get_rank() == 1:
            work.wait()
        return future

    def add(_):
        return late(dist.all_reduce(bucket.buffer(), async_op=True))

    if dist.get_rank() == 1:
        time.sleep(0.02)
    gather = dist.all_gather([torch.ones(1), torch.ones(1)], torch.ones(1), async_op=True)
    return late(gather).then(lambda f: add(f).then(lambda f: add(f).wait()[0]).wait())


def joined_ranks_and_callbacks_choose_as_the_others():
    for hook, sums in ((None, 1), (in_two_stages, 2)):
        for longer in (0, 1):
            model, _ = wrap(weights, None)
            if hook:
                model.register_comm_hook(None, hook)
            with codes(3 * sums * 4 * (192 * 128 + 100)), model.join():
                for step in range(3 if dist.get_rank() == longer else 1):
                    backward(model, batch(step))


class Runs(nn.Module):
    def forward(self, function):
        return function()


def a_foreign_futures_callback_is_judged_where_it_is_attached():
    def attach():
        """Rank 1 runs the callbacks here, and rank 0 on another thread."""
        future = torch.futures.Future()
        if dist.get_rank() == 1:
            future.set_result(None)
        future.add_done_callback(lambda _: summed(own()))
        return future, torch._C.Future.then(future, lambda _: summed(own()))

    def finish(future, result):
        if not future.done():
            with ThreadPoolExecutor(1) as thread:
                thread.submit(future.set_result, None)
        return result.wait()

    with codes(0):
        assert_exact(finish(*Runs()(attach)), total())
        assert_exact(finish(*atomo.exact()(attach)()), total())
    weight, attached = torch.ones(1, requires_grad=True), []
    weight.register_hook(lambda _: attached.extend(attach()))
    with codes(2 * own().nbytes):
        weight.backward()
        assert_coded(finish(*attached), total())


def a_bucket_is_judged_once():
    model = DistributedDataParallel(nn.Linear(128, 192, False))
    loss = model(own()).sum()
    with mock.patch.object(origin, "_judge", wraps=origin._judge) as judge, codes(4 * 192 * 128):
        loss.backward()
    assert judge.call_count == 1


def compiled_autograd_steps(backend):
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        model = DistributedDataParallel(nn.Linear(128, 192, False))
        for _ in range(2):
            model.zero_grad()
            loss = model(own()).sum()
            with torch._dynamo.compiled_autograd._enable(torch.compile(backend=backend)):
                loss.backward()
    torch._dynamo.reset()
    return model.module.weight.grad, (total().sum(0) / 2).float().expand(192, 128)


def compiled_autograd_is_exact_and_warns_once():
    before = coded_bytes()
    with pytest.warns(UserWarning, match="ATOMO_SCOPE=compiled") as caught:
        torch.testing.assert_close(*compiled_autograd_steps("eager"), rtol=0, atol=1e-4)
    assert sum("ATOMO_SCOPE" in str(own.message) for own in caught) == 1
    assert coded_bytes() == before


def compiled_autograd_is_coded():
    with codes(2 * 4 * 192 * 128):
        assert_coded(*compiled_autograd_steps("aot_eager"))


def the_known_frames_are_torchs():
    known = [*callers.SUM_GRADIENTS, *callers.SUM_OTHER_VALUES, *callers.RUN_THE_MODEL]
    for place in [*known, callers.COMPILED_AUTOGRAD, callers.JOIN_HOOKS, callers.BACKWARD_PASS]:
        module, _, function = place.partition(":")
        found = importlib.import_module(module)
        assert not function or f"def {function}(" in inspect.getsource(found), place


class Counter(nn.Module, Joinable):
    def __init__(self, in_forward, in_hook):
        nn.Module.__init__(self)
        Joinable.__init__(self)
        self.in_forward, self.in_hook = in_forward, in_hook

    join_device = torch.device("cpu")
    join_process_group = property(lambda _: dist.group.WORLD)

    def join_hook(self):
        hook = JoinHook()
        hook.main_hook = lambda: self.in_hook(torch.zeros(SHAPE))
        return hook

    def forward(self):
        Join.notify_join_context(self)
        return self.in_forward(torch.ones(SHAPE))


def a_module_with_its_own_join_hook_matches():
    def in_child(values):
        return Runs()(lambda: SumForward.apply(values))

    for ways in ((summed, summed), (in_child, summed), (in_child, in_child)):
        counter = Counter(*ways)
        with codes(0):
            counter()  # Until it is put under Join, it is a module like any other.
        with Join([counter]):
            sums = [counter().mean().item() for _ in range(1 + dist.get_rank())]
        assert sums == pytest.approx([2, 1][: len(sums)], rel=0.01)


def another_sum_warns_once_with_its_line():
    values = [own(), own()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for each in values:
            dist.all_reduce(each)
        line = inspect.currentframe().f_lineno - 1
        functional.all_reduce(own(), "sum", dist.group.WORLD).wait()
    assert [(own.filename, own.lineno) for own in caught] == [
        (__file__, line),
        (__file__, line + 2),
    ]
    for words in (f"{__file__}:{line}", "atomo.exact()", "ATOMO_SCOPE=backward"):
        assert words in str(caught[0].message)
    assert_coded(values[0], total())


def a_warning_that_is_an_error_leaves_the_tensor():
    values = own()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(2):
            with pytest.raises(UserWarning, match="outside a backward pass"):
                dist.all_reduce(values)
    assert values.equal(own())


def a_compiled_function_may_sum():
    def step(values):
        work = dist.all_reduce(values := values * 2, async_op=True)
        return work.get_future().then(lambda _: values / 2).wait()

    assert_coded(torch.compile(step, backend="eager")(own()), total())
    traced = [reference() for reference in torch._dynamo.convert_frame.input_codes.seen]
    files = {code.co_filename for code in traced if code}
    assert __file__ in files
    assert not files & {origin.__file__, callers.__file__}


def another_sum_is_exact():
    with codes(0):
        assert_exact(summed(own()), total())


def another_sum_is_coded_without_a_word():
    with codes(own().nbytes):
        assert_coded(summed(own()), total())


test_by_default = shared_launch(
    2,
    [
        the_known_frames_are_torchs,
        averaged_weights_are_exact,
        dtensors_are_exact,
        tensor_parallelism_by_hand_is_exact,
        a_hook_on_an_activation_is_exact_and_one_on_a_parameter_is_not,
        data_parallel_gradients_are_coded,
        joined_ranks_and_callbacks_choose_as_the_others,
        a_module_with_its_own_join_hook_matches,
        another_sum_warns_once_with_its_line,
        a_warning_that_is_an_error_leaves_the_tensor,
        a_compiled_function_may_sum,
        a_compiled_model_under_ddp_is_coded,
        a_compiled_step_under_ddp_is_coded,
        the_end_of_a_reentrant_pass_is_coded,
        a_foreign_futures_callback_is_judged_where_it_is_attached,
        a_bucket_is_judged_once,
        compiled_autograd_is_exact_and_warns_once,
    ],
    backend="atomo",
)
test_only_within_backward = shared_launch(
    2,
    [
        another_sum_is_exact,
        a_foreign_futures_callback_is_judged_where_it_is_attached,
        data_parallel_gradients_are_coded,
        joined_ranks_and_callbacks_choose_as_the_others,
        a_module_with_its_own_join_hook_matches,
    ],
    backend="atomo",
    env={"ATOMO_SCOPE": "backward"},
)
test_anywhere_and_at_any_size = shared_launch(
    2,
    [
        another_sum_is_coded_without_a_word,
        averaged_weights_are_exact,
        joined_ranks_and_callbacks_choose_as_the_others,
    ],
    backend="atomo",
    env={"ATOMO_SCOPE": "anywhere", "ATOMO_MIN_BYTES": "0"},
)
test_under_compiled_autograd_too = shared_launch(
    2,
    [compiled_autograd_is_coded, another_sum_is_coded_without_a_word, averaged_weights_are_exact],
    backend="atomo",
    env={"ATOMO_SCOPE": "compiled"},
)
