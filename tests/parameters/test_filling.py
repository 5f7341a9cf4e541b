"""Densities that write their unknowns into tensors made without them."""

import math

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.native.test_distributions import Unknown, require_compiled_and_right
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, generator, worst_z

ROWS = torch.randn(6, 3, generator=generator(), **DOUBLE)


def cholesky_factor(x):
    L = torch.zeros(3, 3, **DOUBLE)
    L[tuple(torch.tril_indices(3, 3, -1))] = x[:3]
    L.diagonal().copy_(x[3:6].exp())
    return D.MultivariateNormal(x[6:9], scale_tril=L).log_prob(ROWS).sum()


def covariance(x):
    K = torch.eye(3, **DOUBLE)
    K[0, 1] = K[1, 0] = x[0].tanh()
    return D.MultivariateNormal(x[1:4], K).log_prob(ROWS).sum()


def givens(x):
    Q = torch.eye(3, **DOUBLE)
    for angle, (i, j) in zip(x, [(0, 1), (0, 2), (1, 2)], strict=False):
        G = torch.eye(3, **DOUBLE)
        G[i][i], G[i][j], G[j][i], G[j][j] = angle.cos(), -angle.sin(), angle.sin(), angle.cos()
        Q = Q @ G
    return (Q * ROWS[:3]).sum()


def running_total(x):
    total = torch.zeros((), **DOUBLE)
    for row in ROWS:
        total -= (row - x[:3]).square().sum()
    return total


def earlier_views(x):
    table = ROWS.clone()
    column, turned = table[1:, 2], table.T
    turned[2] += x[:6]
    before = column.sum()
    column.add_(x[6:11])
    return before.sin() + (table * ROWS).sum().sin() + column[1]


def transposed(x):
    table = ROWS.T.clone()
    table[1, 2:] = x[:4]
    return (table @ ROWS).sin().sum()


def empty_series(x):
    series = torch.empty(6, **DOUBLE)
    series[0] = x[0]
    for t in range(1, 6):
        series[t] = 0.5 * series[t - 1] + x[t]
    return -(series - ROWS[:, 0]).square().sum()


def group_sums(x):
    return torch.zeros(3, **DOUBLE).index_add_(0, torch.arange(12) % 3, x).sin().sum()


def branch_and_then_fill(x):
    return x.new_tensor(-math.inf) if x[0] > 5 else givens(x)


def fill_and_then_branch(x):
    total = torch.zeros(1, **DOUBLE)
    total[0] = running_total(x)
    return x.new_tensor(-math.inf) if total - 5 > 0 else total.sum()


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(
    "density",
    [
        cholesky_factor,
        covariance,
        givens,
        running_total,
        earlier_views,
        transposed,
        empty_series,
        group_sums,
        branch_and_then_fill,
        fill_and_then_branch,
    ],
)
def test_it_is_compiled_with_the_plain_value_and_gradient(density, is_long, monkeypatch):
    monkeypatch.setattr("torchmanifold_bayes.parameters.target._LONG", 0 if is_long else math.inf)
    require_compiled_and_right(Unknown(density))


def test_a_buffer_of_the_modules_own_may_be_filled():
    def density(module):
        module.room[0] = module.x
        return -(module.room[0] - module.room[1]).square() / 2

    module = Density(density, x=torch.zeros((), **DOUBLE))
    module.register_buffer("room", torch.full((2,), 3.0, **DOUBLE))
    assert worst_z(tmb.sample(module, **QUIET)["x"], 3.0) < LIMIT
    assert module.room.tolist() == [3, 3]


def test_code_that_would_see_the_unfilled_tensor_is_looped():
    def density(module):
        table = torch.zeros(2, **DOUBLE)
        table[0] = module.x.square()
        with torch._C.DisableTorchFunction():
            return module.x - table.sum()

    with pytest.warns(tmb.InferenceWarning, match="vmap cannot batch log_prob .writing the unknowns"):
        tmb.sample(Density(density, x=torch.zeros((), **DOUBLE)), **BRIEF)
