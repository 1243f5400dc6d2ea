"""Probabilities, bias and variance, against the paper's formulas and torch.linalg.svd."""

from functools import partial

import pytest
import torch

import atomo
from training import noise


def algorithm_1(coefficients, budget):
    sizes = coefficients.abs().double().flatten()
    result = torch.zeros_like(sizes)
    order = sizes.argsort(descending=True)[: sizes.count_nonzero()]
    while len(order) and sizes[order[0]] * budget > sizes[order].sum():
        result[order[0]] = 1
        order, budget = order[1:], budget - 1
    result[order] = sizes[order] * budget / sizes[order].sum()
    return result


@pytest.mark.parametrize("budget", [0.3, 1, 2.5, 17, 38, 40, 1000])
def test_probabilities_follow_algorithm_1(budget):
    coefficients = noise((40,), 1, torch.float64) ** 5
    coefficients[[3, 20]] = 0
    result = atomo.probabilities(coefficients, budget)
    torch.testing.assert_close(result, algorithm_1(coefficients, budget), rtol=1e-12, atol=0)
    assert float(result.sum()) == pytest.approx(min(budget, 38))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64, torch.int64])
def test_probabilities_by_hand(dtype):
    coefficients = torch.tensor([1, 9, -10, 9, 0, 9, 3], dtype=dtype)[::2]
    result = atomo.probabilities(coefficients, torch.tensor(2))
    assert result.tolist() == [0.25, 1, 0, 0.75]
    assert result.dtype == (dtype if dtype.is_floating_point else torch.float32)


def test_probabilities_of_nothing():
    assert atomo.probabilities(torch.zeros(0), 1).tolist() == []
    assert atomo.probabilities(torch.zeros(2, requires_grad=True), 1).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("coefficients", "budget", "message"),
    [
        ([1.0], 1, "coefficients must be a torch.Tensor, not list"),
        (torch.ones(2, 2), 1, r"dense 1-D tensor of real numbers, not one of shape \[2, 2\]"),
        (torch.ones(2).cfloat(), 1, "dense 1-D tensor of real numbers.*complex64"),
        (torch.ones(2).to_sparse(), 1, "dense 1-D tensor of real numbers.*sparse_coo"),
        (torch.ones(2, device="meta"), 1, "on device meta"),
        (torch.tensor([1, torch.inf]), 1, "coefficient 1 is inf; coefficients must be finite"),
        (torch.ones(2), 0, "a number above 0, not 0"),
        (torch.ones(2), torch.nan, "a number above 0, not nan"),
        (torch.ones(2), "3", "a number above 0, not '3'"),
    ],
)
def test_probabilities_refuse(coefficients, budget, message):
    with pytest.raises(ValueError, match=message):
        atomo.probabilities(coefficients, budget)


def of_atoms(coefficients, budget):
    squares = coefficients.flatten().square()
    return (squares / algorithm_1(coefficients, budget) - squares).sum()


def of_singular_values(rows, budget, tensor):
    return of_atoms(torch.linalg.svd(tensor.reshape(rows, -1)).S, budget)


def of_lq(q, tensor):
    return tensor.norm(1) * tensor.flatten().norm(q) - tensor.square().sum()


def of_rounding(levels, block, q, tensor):
    blocks = tensor.reshape(-1, block)
    step = blocks.norm(q, dim=1, keepdim=True) / levels
    above = (blocks.abs() / step).frac()
    return (step**2 * above * (1 - above)).sum()


VARIANCES = {
    "spectral:s=3": partial(of_singular_values, 64, 3),
    "spectral:s=3,solver=svd": partial(of_singular_values, 64, 3),
    "spectral:s=9,draw=independent": partial(of_singular_values, 64, 9),
    "spectral:s=2.5,shape=rows": partial(of_singular_values, 16, 2.5),
    "entry:fraction=0.25": partial(of_atoms, budget=288),
    "entry:s=700,draw=independent": partial(of_atoms, budget=700),
    "lq:q=2": partial(of_lq, 2),
    "lq:q=3": partial(of_lq, 3),
    "terngrad": partial(of_lq, torch.inf),
    "qsgd:bits=4": partial(of_rounding, 7, 128, torch.inf),
    "qsgd:levels=15,block=0,norm=l2,coding=elias": partial(of_rounding, 15, 1152, 2),
}


@pytest.mark.parametrize("method", VARIANCES)
def test_unbiased_with_the_papers_variance(method):
    # A convolution whose singular values decay, in either fold.
    tensor = noise((16, 8, 3, 3), 1) * torch.logspace(0, -1, 9).view(3, 3)
    tensor *= torch.logspace(0, -0.5, 16).view(16, 1, 1, 1)
    codec, count = atomo.Codec(method), 3000
    draws = torch.stack([codec.decode(codec.encode(tensor, seed)) for seed in range(count)])
    draws, truth = draws.double(), tensor.double()
    variance = VARIANCES[method](truth)

    squared_errors = (draws - truth).square().flatten(1).sum(1)
    allowed = 4 * squared_errors.std() / count**0.5 + 1e-5 * variance
    assert abs(squared_errors.mean() - variance) < allowed < 0.06 * variance

    # The mean's squared error should be variance / count. A bias of 5% of a draw's error shows.
    planted = 0.05 * variance.sqrt() * truth / truth.norm()
    errors = [(draws.mean(0) - truth - bias).square().sum() for bias in (0, planted)]
    assert errors[0] < 2.5 * variance / count < errors[1]
