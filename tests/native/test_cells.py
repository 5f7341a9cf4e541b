"""The sums over binary and count cells: torch against its own distributions, and the compiled twin against torch."""

import math

import pytest
import torch
from torch import distributions as D

from tests.native.test_interpreter import interpreted
from tests.support import DOUBLE, generator
from torchmanifold_bayes.models.densities.cell_sums import cell_sums, dispersed_sums, level_sums
from torchmanifold_bayes.models.likelihoods.elimination import contracted, rough_product
from torchmanifold_bayes.parameters.batched import value_and_slopes

ROWS, COLUMNS = 5, 50
LAWS = {
    ("probit", 1): lambda eta: D.Bernoulli(torch.special.ndtr(eta)),
    ("logit", 1): lambda eta: D.Bernoulli(logits=eta),
    ("logit", 3): lambda eta: D.Binomial(3, logits=eta),
    ("poisson", 1): lambda eta: D.Poisson(eta.exp()),
}


def cells(link, trials):
    """One row is empty."""
    source, shape = generator(), (ROWS, COLUMNS)
    mask = (torch.rand(shape, generator=source) < torch.linspace(0, 1, ROWS)[:, None]).double()
    values = torch.randint(9 if link == "poisson" else trials + 1, shape, generator=source)
    return values * mask, mask, 0.2 * torch.randn(shape, generator=source, **DOUBLE)


def points(k):
    return 0.4 * torch.randn(6, ROWS + COLUMNS, k, generator=generator(1), **DOUBLE)


@pytest.mark.parametrize(("link", "trials"), LAWS)
def test_the_value_and_slopes_are_those_of_torchs_distributions(link, trials):
    (values, mask, offset), parts = cells(link, trials), points(3).split([ROWS, COLUMNS], 1)

    def total(leaves):
        return (LAWS[link, trials](leaves[0] @ leaves[1].mT + offset).log_prob(values) * mask).sum((1, 2))

    value, *slopes = value_and_slopes(total, parts)
    found = cell_sums(*parts, values, mask, offset, link=link, trials=trials)
    torch.testing.assert_close([found.value.diff(), *found[1:]], [value.diff(), *slopes])


@pytest.mark.parametrize("need_value", [False, True])
@pytest.mark.parametrize("k", [3, 5, 9])
@pytest.mark.parametrize(("link", "trials"), LAWS)
def test_the_compiled_sums_match_torch(link, trials, k, need_value, compiled):
    data = cells(link, trials)

    def function(point):
        return cell_sums(
            *point[None].split([ROWS, COLUMNS], 1), *data, link=link, trials=trials, need_value=need_value
        )

    expected = [torch.stack(parts) for parts in zip(*map(function, points(k)), strict=True)]
    tolerance = 1e-11 if need_value else 1e-3
    torch.testing.assert_close(interpreted(function, points(k)), expected, atol=tolerance, rtol=tolerance)


def with_extras(link, need_value):
    """A function of one point, whose last columns give each column of the table its cuts or its size."""
    data = cells("logit", 3) if link == "ordinal" else cells("poisson", 1)

    def function(point):
        left, right = point[None].split([ROWS, COLUMNS], 1)
        positive = (1.5 * right[..., -3:]).exp()
        sums, extras = (
            (level_sums, positive.cumsum(2) - 2) if link == "ordinal" else (dispersed_sums, positive[..., 0])
        )
        return [extras, *sums(left, right, extras, *data, need_value=need_value)]

    return function, data


@pytest.mark.parametrize("link", ["ordinal", "negative binomial"])
def test_levels_and_dispersed_counts_have_the_slopes_of_their_laws(link):
    (function, (values, mask, offset)), point = with_extras(link, True), points(3)[0]
    extras, *found = function(point)

    def total(leaves):
        eta, own = leaves[0] @ leaves[1].mT + offset, leaves[2]
        if link == "ordinal":
            ends = torch.nn.functional.pad(torch.nn.functional.pad(own, (1, 0), value=-99), (0, 1), value=99)
            low, high = (ends[:, torch.arange(COLUMNS), values.long() + step] for step in (0, 1))
            terms = (((high - eta).sigmoid() - (low - eta).sigmoid()) / -(low - high).expm1()).log()
        else:
            law = D.NegativeBinomial(own.unsqueeze(1), logits=eta)
            terms = law.log_prob(values) - (values + own).lgamma() + own.lgamma() + (values + 1).lgamma()
        return (terms * mask).sum((1, 2))

    torch.testing.assert_close(
        found, value_and_slopes(total, [*point[None].split([ROWS, COLUMNS], 1), extras])
    )


@pytest.mark.parametrize("need_value", [False, True])
@pytest.mark.parametrize("link", ["ordinal", "negative binomial"])
def test_compiled_levels_and_dispersed_counts_match_torch(link, need_value, compiled):
    function, tolerance = with_extras(link, need_value)[0], 1e-10 if need_value else 1e-3
    expected = [torch.stack(parts) for parts in zip(*map(function, points(6)), strict=True)]
    torch.testing.assert_close(interpreted(function, points(6)), expected, atol=tolerance, rtol=tolerance)


def test_the_compiled_probit_is_right_far_into_its_tails(compiled):
    one, eta = torch.ones(1, 1, **DOUBLE), torch.linspace(-60, 9, 400, **DOUBLE)
    value, slope, _ = interpreted(
        lambda x: cell_sums(x[None], one[None], one, one, one.new_zeros(()), link="probit"),
        eta.view(-1, 1, 1),
    )
    expected = value_and_slopes(lambda leaves: torch.special.log_ndtr(leaves[0]) + math.log(2), [eta])
    torch.testing.assert_close([value.flatten(), slope.flatten()], expected, atol=1e-14, rtol=1e-11)


def test_the_rough_probit_force_has_three_digits_and_follows_the_tail(compiled):
    one, eta = torch.ones(1, 1, **DOUBLE), torch.linspace(-60, 9, 1400, **DOUBLE)
    slope = interpreted(
        lambda x: cell_sums(x[None], one[None], one, one, one.new_zeros(()), link="probit", need_value=False),
        eta.view(-1, 1, 1),
    )[1].flatten()
    expected, near = (
        value_and_slopes(lambda leaves: torch.special.log_ndtr(leaves[0]), [eta])[1],
        eta.abs() < 4.75,
    )
    torch.testing.assert_close(slope[near], expected[near], atol=0, rtol=1e-3)
    torch.testing.assert_close(slope, expected, atol=1e-5, rtol=0.02)


@pytest.mark.parametrize("need_value", [False, True])
def test_a_table_that_is_cut_into_pieces_gives_the_same_sums(need_value, compiled):
    mask = torch.rand(3, 700, generator=generator()) < 0.8
    data = (
        (mask * torch.randint(4, mask.shape, generator=generator(2))).double(),
        mask.double(),
        torch.zeros((), **DOUBLE),
    )

    def function(point):
        return cell_sums(*point[None].split([3, 700], 1), *data, link="poisson", need_value=need_value)

    inputs, tolerance = (
        0.4 * torch.randn(4, 703, 6, generator=generator(1), **DOUBLE),
        1e-10 if need_value else 1e-2,
    )
    expected = [torch.stack(parts) for parts in zip(*map(function, inputs), strict=True)]
    torch.testing.assert_close(interpreted(function, inputs), expected, atol=tolerance, rtol=tolerance / 10)


@pytest.mark.parametrize("dim", range(3))
def test_compiled_contractions_match_torch_beside_known_zeros(dim, compiled):
    def function(x):
        return [contracted(x[:4].tril(-1).unsqueeze(2), x[4:8], dim)]

    expected = torch.stack([function(point)[0] for point in points(4)])
    torch.testing.assert_close(interpreted(function, points(4))[0], expected)


@pytest.mark.parametrize("columns", [1, 7, 10])
def test_the_compiled_rough_product_matches_torch(columns, compiled):
    matrix = torch.randn(columns, 5, generator=generator(), **DOUBLE).T
    (found,) = interpreted(lambda x: rough_product(x, matrix), points(5))
    torch.testing.assert_close(found, points(5) @ matrix, atol=1e-5, rtol=0)
