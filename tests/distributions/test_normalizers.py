"""The normalised densities, against quadrature, closed forms and importance sampling."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special
from torch.distributions import kl_divergence

import torchmanifold_bayes as tmb
from tests.support import LIMIT, generator
from torchmanifold_bayes import distributions as D
from torchmanifold_bayes.distributions.base import outside
from torchmanifold_bayes.distributions.normalizers import bingham_log_normalizer, langevin_log_normalizer
from torchmanifold_bayes.distributions.von_mises_fisher import draw_column, log_scaled_normalizer

SIZES = [0, 1e-6, 0.3, 3, 30, 1e3, 1e6]


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def near_zero(function, width, end):
    """The integral of a function whose mass may lie within `width` of zero."""
    cuts = [0, *(cut for cut in width * 4.0 ** np.arange(-1, 14) if cut < end), end]
    return sum(
        integrate.quad(function, a, b, epsabs=0, epsrel=1e-11)[0]
        for a, b in zip(cuts, cuts[1:], strict=False)
    )


@pytest.mark.parametrize("size", SIZES)
def test_bingham_matches_quadrature_on_the_sphere_and_kummers_function(size):
    for share in (0, 0.01, 0.4, 1):
        middle = size * share

        def ring(z, middle=middle):
            return math.exp(-size * z * z) * special.i0e(middle * (1 - z * z) / 2)

        expected = math.log(near_zero(ring, (1 + size) ** -0.5, 1))
        assert bingham_log_normalizer(double(0, -middle, -size)) == pytest.approx(expected, abs=1e-9)
    for n, low in [(2, 1), (4, 3), (10, 1), (60, 30), (2000, 3)]:
        values = -size * (torch.arange(n) < low).double()
        expected = math.log(special.hyp1f1(low / 2, n / 2, -size))
        assert bingham_log_normalizer(values) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("size", SIZES)
def test_small_frames_match_bessel_forms(size):
    a, b, c = size, 0.6 * size, 0.1 * size
    circle = np.logaddexp(*(x + math.log(special.i0e(x)) for x in (a + b, a - b))) - math.log(2)
    assert langevin_log_normalizer(double(a, b), 2) == pytest.approx(circle, abs=1e-8)

    def rotations(third):
        """Wood's integral, in t = 1 − u."""
        bessels = lambda t: special.i0e((a - b) * t / 2) * special.i0e((a + b) * (2 - t) / 2)  # noqa: E731
        total = near_zero(lambda t: bessels(t) * math.exp(-(b + third) * t) / 2, 1 / (1 + size), 2)
        return a + b + third + math.log(total)

    assert langevin_log_normalizer(double(a, b), 3) == pytest.approx(rotations(0), abs=1e-8)
    both = np.logaddexp(rotations(c), rotations(-c)) - math.log(2)
    assert langevin_log_normalizer(double(a, b, c), 3) == pytest.approx(both, abs=1e-8)
    at_identity = D.MatrixFisher(torch.diag(double(a, b, -c))).log_prob(torch.eye(3).double())
    assert at_identity == pytest.approx(a + b - c - rotations(-c), abs=1e-8)


def by_importance_sampling(values, n, draws):
    """The log normaliser and its standard error, from frames that are drawn column by column."""
    frame, logs, source = values.new_zeros(draws, n, 0), 0, generator()
    for j, value in enumerate(values):
        field = (value * torch.eye(n).double()[:, j : j + 1]).expand(draws, n, 1)
        length = outside(frame, field).norm(dim=(1, 2))
        logs = logs + length + log_scaled_normalizer(length, n - j)
        frame = torch.cat([frame, draw_column(field, frame, n - j, source)], 2)
    weights = (logs - logs.max()).exp()
    return float(logs.max() + weights.mean().log()), float(weights.std() / weights.mean() / draws**0.5)


STATED = {
    (7, 2): 0,
    (40, 2): 0,
    (4, 3): 0.02,
    (5, 3): 0.02,
    (10, 5): 0.05,
    (40, 8): 0.05,
    (4, 4): 0.1,
    (6, 6): 0.3,
}
"""The manual's errors."""


@pytest.mark.parametrize(("n", "k"), STATED)
def test_the_langevin_normalizer_is_as_accurate_as_stated(n, k):
    for size in (0.1, 0.5, 1.5, 5, 1e4):
        values = size * n * torch.linspace(1, 0.3, k).double()
        expected, error = by_importance_sampling(values, n, 3000)
        assert abs(langevin_log_normalizer(values, n) - expected) < STATED[n, k] + LIMIT * error


@pytest.mark.parametrize(
    ("law", "shape"),
    [(D.Bingham, (4, 4)), (D.MatrixFisher, (3, 3)), (D.MatrixLangevin, (5, 2)), (D.MatrixLangevin, (3, 3))],
)
def test_the_score_has_mean_zero_and_is_right_at_ties(law, shape):
    random = 2 * torch.randn(shape, generator=generator()).double()
    for start in (random, torch.zeros(shape).double(), 5 * torch.eye(*shape).double()):
        draws = law(start).sample((3000,), generator())
        leaves = start.expand(3000, *shape).clone().requires_grad_()
        scores = torch.autograd.grad(law(leaves).log_prob(draws).sum(), leaves)[0]
        assert (scores.mean(0).abs() < LIMIT * scores.std(0) / 3000**0.5).all()
        assert torch.autograd.gradcheck(
            lambda p, x=draws[0]: law(p).log_prob(x), leaves[:1].detach().requires_grad_()
        )
    sharp = (1e7 * random).float().requires_grad_()
    assert torch.autograd.grad(law(sharp).log_prob(draws[0].float()), sharp)[0].isfinite().all()


@pytest.mark.parametrize(
    ("n", "own", "other"), [(2, 1.0, 4.0), (3, 0.0, 2.0), (64, 300.0, 20.0), (8, 1e6, 2e6)]
)
def test_kl_divergences_match_monte_carlo(n, own, other):
    first, second = torch.randn(2, n, generator=generator()).double()
    p, q = D.VonMisesFisher(first, own), D.VonMisesFisher(first + second / (1 + own) ** 0.5, other)
    draws = p.sample((5000,), generator())
    for law, ratios in (
        (q, p.log_prob(draws) - q.log_prob(draws)),
        (D.UniformStiefel(n, 1), p.log_prob(draws)),
    ):
        assert abs(kl_divergence(p, law) - ratios.mean()) < LIMIT * ratios.std() / 5000**0.5 + 1e-9
    assert abs(kl_divergence(p, p)) < 1e-9
    with pytest.raises(ValueError, match="unit vectors"):
        kl_divergence(p, tmb.distributions.UniformStiefel(n, 2))


@pytest.mark.parametrize("n", [2, 3, 50, 5000])
@pytest.mark.parametrize("law", ["bingham", "langevin"])
def test_normalizers_are_smooth_over_fourteen_decades_in_float32(law, n):
    sizes = torch.logspace(-6, 8, 141 if n < 100 else 29).requires_grad_()
    if law == "bingham":
        logs = bingham_log_normalizer(sizes.unsqueeze(1) * torch.eye(1, n))
    else:
        logs = langevin_log_normalizer(sizes.unsqueeze(1).expand(-1, 2) / 2, n)
    slopes, logs = torch.autograd.grad(logs.sum(), sizes)[0].double(), logs.detach()
    # A log normaliser is convex, so each chord's slope lies between those at its ends. A jump in either would break that.
    widths = sizes.detach().double().diff()
    chords, slack = logs.diff() / widths, 1e-6 + 1e-9 / widths
    assert (chords >= slopes[:-1] - slack).all() and (chords <= slopes[1:] + slack).all()
    assert slopes[0] < 0.51 and slopes[-1] == pytest.approx(1, abs=1e-3)
