"""A density that is quadratic in a table's rows has the same gradient on a few rows, and no other is changed."""

import pytest
import torch
from torch import distributions as D
from torch.nn import functional as F

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, Density, generator, worst_z
from torchmanifold_bayes.parameters.batched import value_and_slopes
from torchmanifold_bayes.recording import Replay, on_sufficient_rows, record, sufficient

ROWS = 101
X, Y = torch.randn(2, ROWS, 3, generator=generator(), **DOUBLE).cumsum(1) / 5 + 2
OTHER = torch.randn(67, 3, generator=generator(1), **DOUBLE)
GROUPS = F.one_hot(torch.arange(ROWS) % 3).double()


def covariance(b):
    return b @ b.T + torch.eye(3)


QUADRATIC = {
    "normal": lambda b: D.Normal(X @ b, b[0].exp()).log_prob(Y).sum(),
    "multivariate": lambda b: (
        D.MultivariateNormal(X @ b + b[1], covariance(b), validate_args=False).log_prob(Y).sum()
    ),
    "precision": lambda b: (
        D.MultivariateNormal(b[0], None, covariance(b), validate_args=False).log_prob(Y).sum()
    ),
    "low rank": lambda b: D.LowRankMultivariateNormal(b[0], b[:, :2], b[1].exp()).log_prob(Y).sum(),
    "lags": lambda b: (Y[2:] - Y[1:-1] @ b - Y[:-2] @ b.T).square().sum(),
    "linear layer": lambda b: (F.linear(X, b, b[0]) - Y).square().mean(),
    "one column": lambda b: ((X @ b)[:, 1] - Y[:, 0]).square().sum(),
    "variance integrated out": lambda b: (1 + (X @ b[0] - Y[:, 0]).square().sum()).log(),
    "indicators": lambda b: (GROUPS @ b - Y).square().sum(),
    "collinear": lambda b: (torch.stack([X[:, 0], 2 * X[:, 0], X[:, 0] ** 0], 1) @ b - Y).square().sum(),
    "einsum": lambda b: torch.einsum("ni,ij,nj->", X, covariance(b), Y),
    "two tables": lambda b: (X @ b - Y).square().sum() + (OTHER @ b - 1).square().sum(),
}
OTHERS = {
    "Student": lambda b: D.StudentT(4.0, X @ b, 1.0).log_prob(Y).sum(),
    "logistic": lambda b: F.softplus(X @ b).sum(),
    "weights": lambda b: (X[:, :1] ** 2 * (X @ b - Y).square()).sum(),
    "a term that is zero where it is recorded": lambda b: (X @ b - Y + (X @ b) ** 2).square().sum(),
    "Huber": lambda b: F.huber_loss(X @ b, Y, delta=100.0),
    "residuals in time": lambda b: (X @ b - Y).diff(dim=0).square().sum(),
    "trend": lambda b: (b[0].expand(ROWS, 3).cumsum(0) - Y).square().sum(),
    "a scale for each row": lambda b: ((X @ b - Y) / (X @ b).exp()).square().sum(),
}


def slopes_of(density):
    def function(b):
        return value_and_slopes(lambda leaves: density(leaves[0]), [b])[1:]

    whole = record(function, [torch.zeros(3, 3, **DOUBLE)])
    whole = whole.only(whole.outputs, False)
    return function, whole, on_sufficient_rows(whole)


@pytest.mark.parametrize("name", QUADRATIC)
def test_a_few_rows_give_the_gradient_of_all(name):
    function, _, few = slopes_of(QUADRATIC[name])
    assert max(max(t.shape, default=0) for step in few.steps for t in step.results) < 40
    replay = Replay(few)
    for point in torch.randn(3, 3, 3, **DOUBLE):
        torch.testing.assert_close(replay(point), function(point), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_density_keeps_its_rows(name):
    _, whole, few = slopes_of(OTHERS[name])
    assert few is whole


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_regression_is_sampled_on_them(dtype, monkeypatch, compiled):
    condensed, counts = sufficient._Rows.condensed, []
    monkeypatch.setattr(
        sufficient._Rows, "condensed", lambda rows: (condensed(rows), counts.append(rows.few))[0]
    )
    x, y = X.to(dtype), Y[:, 0].to(dtype)
    module = Density(lambda m: D.Normal(x @ m.b, 1.0).log_prob(y).sum(), b=torch.zeros(3, dtype=dtype))
    draws, spread = tmb.sample(module, **QUIET)["b"].double(), torch.linalg.inv(X.T @ X)
    mean = spread @ X.T @ Y[:, 0]
    assert counts == [5] and worst_z(draws, mean) < LIMIT
    assert worst_z((draws - mean).square(), spread.diagonal()) < LIMIT
