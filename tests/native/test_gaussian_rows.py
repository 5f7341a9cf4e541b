"""The sums over rows with gaps: torch against the dense Gaussian, and the compiled twins against torch."""

import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.native.test_interpreter import interpreted
from tests.support import DOUBLE, generator, spiked, with_holes
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.densities.gap_sums import gap_places, gap_sums, score_sums
from torchmanifold_bayes.models.densities.gaussian_rows import RowsDensity
from torchmanifold_bayes.models.densities.row_sums import row_sums
from torchmanifold_bayes.models.intake.patterns import by_pattern
from torchmanifold_bayes.models.likelihoods.low_rank import LowRankGaussian

pytestmark = pytest.mark.usefixtures("compiled")


def hidden(rows, columns, share):
    return with_holes(spiked(rows, columns) + 3, share)


def dropping_out():
    X = spiked(90, 7)
    return X.masked_fill(torch.arange(7) > torch.arange(90).unsqueeze(1) % 9, torch.nan)


TABLES = {
    "tall": lambda: ([spiked(50, 6)], 2),
    "wide": lambda: ([spiked(7, 40)], 3),
    "complete groups": lambda: ([spiked(50, 6), spiked(4, 6) + 2], 2),
    "scattered": lambda: ([hidden(70, 40, 0.2)], 3),
    "mostly empty, some rows wholly": lambda: ([hidden(80, 6, 0.7)], 1),
    "drop-out": lambda: ([dropping_out()], 2),
    "a rank of one whole block": lambda: ([hidden(40, 12, 0.3)], 8),
    "high rank": lambda: ([hidden(70, 20, 0.3)], 13),
    "groups, one empty": lambda: (
        [with_holes(spiked(60, 6)), spiked(9, 6)[:0], spiked(3, 6), hidden(5, 6, 0.4)],
        2,
    ),
}


def unpacked(point, groups, d, k):
    weights, sd, mean = point[: groups * d * (k + 2)].view(1, groups, d, k + 2).split([k, 1, 1], 3)
    return LowRankGaussian(weights, sd[..., 0].exp(), mean[..., 0])


def dense_log_likelihood(gaussian, tables):
    total = 0
    for weights, variance, mean, table in zip(*(part[0] for part in gaussian), tables, strict=True):
        covariance = weights @ weights.T + variance.diag()
        for row, seen in zip(table, ~table.isnan(), strict=True):
            if seen.any():
                total = total + MultivariateNormal(mean[seen], covariance[seen][:, seen]).log_prob(row[seen])
    return total


@pytest.mark.parametrize("name", TABLES)
def test_the_value_and_gradient_are_the_dense_gaussians(name):
    tables, k = TABLES[name]()
    sizes = len(tables), tables[0].shape[1], k
    point = torch.randn(sizes[0] * sizes[1] * (k + 2), generator=generator(), **DOUBLE).requires_grad_()
    density = RowsDensity(M.PPCA(sizes[1], k), tables, lambda _: unpacked(point, *sizes))
    density.log_prior = lambda _: 0.0
    values = density.log_prob({})[0], dense_log_likelihood(unpacked(point, *sizes), tables)
    torch.testing.assert_close(*((value, *torch.autograd.grad(value, point)) for value in values))


def twins_agree(function, size):
    inputs = torch.randn(6, size, generator=generator(), **DOUBLE)
    expected = [torch.stack(parts) for parts in zip(*map(function, inputs), strict=True)]
    found = interpreted(function, inputs)
    torch.testing.assert_close([a.view_as(b) for a, b in zip(found, expected, strict=True)], expected)


@pytest.mark.parametrize("subtracts", [False, True])
@pytest.mark.parametrize("visit_cost", [0, 1e9], ids=["by cells", "by tiles"])
@pytest.mark.parametrize("name", TABLES)
def test_compiled_sums_match_torch(name, visit_cost, subtracts, monkeypatch):
    monkeypatch.setattr("torchmanifold_bayes.native.interpreter.row_plans._VISIT_COST", visit_cost)
    tables, k = TABLES[name]()
    groups, d, table = len(tables), tables[0].shape[1], by_pattern(tables)

    def function(point):
        weights, variance, mean = unpacked(point, groups, d, k)
        return row_sums(weights, weights / variance.unsqueeze(3), mean, *table, subtracts=subtracts)

    twins_agree(function, groups * d * (k + 2))


@pytest.mark.parametrize("name", list(TABLES)[3:-1])
@pytest.mark.parametrize("by_column", [False, True])
def test_compiled_draws_of_gaps_match_torch(name, by_column):
    tables, k = TABLES[name]()
    d, table = tables[0].shape[1], by_pattern(tables, compressed=False)
    places, rows = gap_places(table), len(tables[0])

    def function(point):
        weights, variance, mean = unpacked(point, 1, d, k)
        noise = point[None, d * (k + 2) :].split([rows * k, len(places)], 1)
        sums = score_sums(
            weights, weights / variance.unsqueeze(3), mean, noise[0], *table, by_column=by_column
        )
        weights = torch.cat([weights[0], mean.mT], 2)
        return [*sums, *gap_sums(weights, variance[0].sqrt(), sums.scores, noise[1], *table, places=places)]

    twins_agree(function, d * (k + 2) + rows * k + len(places))


def test_rows_with_the_same_gaps_share_one_pattern_of_few_rows():
    table = by_pattern([dropping_out().repeat(100, 1)])
    assert table.sizes.sort().values.tolist() == [[1000] * 6 + [3000]]
    assert table.values.shape[1] == sum(range(2, 9))


def test_columns_in_tiny_units_keep_their_digits():
    units = torch.logspace(-8, 8, 6, **DOUBLE)
    X = spiked(50, 6)
    rows = by_pattern([X * units]).values[0] / units
    torch.testing.assert_close(rows.T @ rows, X.T @ X)
