"""The benchmarks' ranks run to their end on a narrow model, and refuse a wrong mean."""

import contextlib
import io
from argparse import Namespace

import pytest
import torch

import auto
import backend
import growth
import hooks
import launcher
import memory
import resnet
from ranks import run_ranks

OPTIONS = Namespace(cuda=False, methods=hooks.METHODS, bucket_view=False, repeats=1, batch_size=2)


def narrow_resnet():
    torch.manual_seed(0)
    return resnet.resnet((1, 1, 1), width=16, channels=3)


def of_growth():
    growth.hvd.init()
    for contender in (growth.QSGD, growth.AUTO, growth.BY_NAME, growth.HOROVOD):
        print(contender, growth.measure(contender, growth.Stacked([*torch.randn(30, 64, 64)])))


PROGRAMS = {
    "hooks": (lambda: hooks.measure(OPTIONS), "Whole step"),
    "backend": (lambda: backend.measure(OPTIONS), backend.BACKEND),
    "auto": (lambda: auto.run_rank(OPTIONS), "of the best one's time"),
    "memory": (lambda: print(memory.measure("qsgd", resnet.gradients(0), 10)), "qsgd"),
    "growth": (of_growth, growth.HOROVOD),
}


def output_of(name):
    resnet.resnet18 = narrow_resnet
    launcher.join = lambda cuda=False: torch.device("cpu")
    with contextlib.redirect_stdout(io.StringIO()) as output:
        PROGRAMS[name][0]()
    return output.getvalue()


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_benchmark_prints_its_figures(name):
    assert PROGRAMS[name][1] in run_ranks(2, output_of, name)[0]


def verify_a_shrunk_mean():
    model = torch.nn.ParameterList([torch.zeros(100)])
    exact = torch.linspace(-1, 1, 100, dtype=torch.float64)
    model[0].grad = exact.float()
    assert hooks.verified_error("qsgd", model, exact) < 1e-12
    model[0].grad *= 0.9
    with pytest.raises(RuntimeError, match=r"0\.900 times the true mean"):
        hooks.verified_error("qsgd", model, exact)


def test_a_biased_mean_is_refused():
    run_ranks(1, verify_a_shrunk_mean)
