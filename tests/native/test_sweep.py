"""PPCA's sweep of rotations, against importance sampling and against the torch code."""

import functools

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.support import (
    BRIEF,
    DOUBLE,
    LIMIT,
    QUIET,
    frames,
    generator,
    importance_mean,
    moments,
    spiked,
    with_holes,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.sweeps.eigenbasis import Eigenbasis
from torchmanifold_bayes.models.sweeps.plane_rotations import RotationSweep
from torchmanifold_bayes.native.sweeps.rotations import has_weak_column, sweep_frames

pytestmark = pytest.mark.usefixtures("compiled")
TABLES = {
    "tall": lambda: (spiked(8, 3, (2.5,)), 1, False),
    "well determined": lambda: (spiked(11, 4, (4.0,)), 1, False),
    "over-ranked": lambda: (spiked(7, 4, (2.0,)), 3, False),
    "shrunk": lambda: (spiked(7, 4, (2.0,)), 2, True),
    "wide": lambda: (spiked(4, 9, (2.0,)), 2, False),
    "very wide": lambda: (spiked(4, 45, (1.0,)), 2, False),
}


def features(X, loadings, scales, noise):
    """Functions that signs leave alone, which see the scales, each column's direction and their product."""
    centred = X - X.mean(0)
    along = (centred @ loadings).square().sum(-2) / centred.square().sum()
    corner = loadings[..., 0, :] * loadings[..., 1, :]
    return torch.cat([scales.log1p(), noise.log()[..., None], along, along * scales.log1p(), corner], -1)


def proposed_frames(scatter, rank, count):
    """A mixture of matrix angular central Gaussians, from uniform to close about the data, and its log density."""
    d, eye = len(scatter), torch.eye(len(scatter), **DOUBLE)
    shapes = [eye + pull * d * scatter / scatter.trace() for pull in (0, 0.5, 3, 20)]
    parts = [torch.linalg.cholesky(s) @ torch.randn(count // len(shapes), d, rank, **DOUBLE) for s in shapes]
    drawn = tmb.geometry.orthonormalize(torch.cat(parts)) @ frames(count, rank, rank)
    terms = [-rank / 2 * s.logdet() - d / 2 * (drawn.mT @ s.inverse() @ drawn).logdet() for s in shapes]
    return drawn, torch.stack(terms).logsumexp(0)


@functools.cache
def by_importance(name):
    """From torch's own Gaussian: the contrasts between rows are N(0, Σ), and their mean N(centre, Σ/N + τ²I)."""
    X, rank, shrinkage = TABLES[name]()
    model, (rows, d) = M.PPCA(X.shape[1], rank, shrinkage=shrinkage).double(), X.shape
    model.initialize(X)
    priors, count = model._priors(X), 60_000 if d > 10 else 600_000
    torch.manual_seed(1)
    contrasts = torch.linalg.svd(torch.eye(rows, **DOUBLE) - 1 / rows)[2][:-1] @ X
    loadings, log_proposal = proposed_frames(contrasts.T @ contrasts, rank, count)
    along = (contrasts @ loadings).square().mean(1)
    outside = ((X.var(0).sum() - along.sum(1)) / (d - rank)).log() / 2
    for_noise, for_scales = D.StudentT(4.0, outside, (rows * (d - rank)) ** -0.5), D.HalfCauchy(along.sqrt())
    log_noise, scales = for_noise.sample().clamp(-6, 6), for_scales.sample().clamp_max(1e4)
    weights, variance = loadings * scales[:, None], (2 * log_noise[:, None]).exp().expand(-1, d)
    zero = X.new_zeros(d)
    spread = D.LowRankMultivariateNormal(zero, weights, variance)
    average = D.LowRankMultivariateNormal(
        zero, weights / rows**0.5, variance / rows + priors["mean"].variance
    )
    log_weights = (
        spread.log_prob(contrasts[:, None]).sum(0)
        + average.log_prob(zero)
        + (priors["scales"].log_prob(scales) - for_scales.log_prob(scales)).sum(1)
        + (priors["noise"].log_prob(log_noise.exp()) + log_noise - for_noise.log_prob(log_noise))
        - log_proposal
    )
    effective = float(1 / log_weights.softmax(0).square().sum())
    assert effective > 2000
    scales, order = scales.sort(descending=True)
    return importance_mean(
        features(X, loadings.take_along_dim(order[:, None], 2), scales, log_noise.exp()), log_weights
    )


def error_of(name):
    X, rank, shrinkage = TABLES[name]()
    posterior = tmb.sample(M.PPCA(X.shape[1], rank, shrinkage=shrinkage), X, draws=5000, **QUIET)
    assert posterior.info["method"] == "ExactSweep()"
    return worst_z(
        features(X, *(posterior[key] for key in ("loadings", "scales", "noise"))), *by_importance(name)
    )


@pytest.mark.parametrize("name", ["well determined", "over-ranked"])
def test_only_a_weak_column_gets_the_longer_sweep(name):
    X, rank, _ = TABLES[name]()
    values = torch.linalg.svdvals(X - X.mean(0)).square().numpy()
    assert has_weak_column(values, rank, len(X)) == (name == "over-ranked")


@pytest.mark.parametrize("name", TABLES)
def test_the_sweep_matches_importance_sampling(name):
    assert error_of(name) < LIMIT


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("tall", lambda model: {"rows": model.rows + 1}),
        ("over-ranked", lambda model: {"scales_unit": torch.inf}),
        ("wide", lambda model: {"power": 1e-9}),
        ("wide", lambda model: {"power": model.power + 1}),
        ("very wide", lambda model: {"features": model.features - 2}),
    ],
    ids=[
        "the mean's integral",
        "the scales' prior",
        "the null space's volume",
        "one null dimension",
        "the noise's count",
    ],
)
def test_that_check_notices_a_dropped_term(name, change, monkeypatch):
    build = RotationSweep.__init__

    def altered(self, *args):
        build(self, *args)
        self.model = self.model._replace(**change(self.model))

    monkeypatch.setattr(RotationSweep, "__init__", altered)
    assert error_of(name) > LIMIT


@pytest.mark.parametrize("shrinkage", [False, True])
def test_the_sweeps_log_density_is_the_torch_one(shrinkage):
    X, model = spiked(), M.PPCA(6, 3, shrinkage=shrinkage).double()
    model.initialize(X)
    route = next(model.routes(X))
    sweep = route.sweep(density := route.density())
    start = density.encode({name: value.detach() for name, value in model.batched_values().items()})
    values, stats = sweep.run(sweep.start(start), 50, 1, generator())
    expected = density.value_and_grad({name: value[0] for name, value in values.items()}, True)[0]
    torch.testing.assert_close(stats["log_prob"][0].diff(), expected.diff())


@pytest.mark.parametrize(("d", "r"), [(4, 4), (9, 2)])
def test_frame_sweeps_match_the_torch_bingham_sampler(d, r):
    a, b = torch.linspace(6, 1, r, **DOUBLE), torch.tensor([2.0, 0.7], **DOUBLE)
    vectors, stream = frames(d, r), generator()
    basis, law = Eigenbasis(a, vectors, 2), tmb.distributions.MatrixBingham(vectors * a @ vectors.T / 2, b)
    compiled = plain = frames(4000, d, 2, seed=1)
    for _ in range(12):
        moved = sweep_frames(
            basis.encode(compiled, stream), basis.values, b.expand(4000, 2), basis.power, 1, stream
        )
        compiled, plain = basis.decode(moved, stream), law.gibbs_step(plain, stream)
    expected = moments(vectors.T @ plain)
    assert worst_z(moments(vectors.T @ compiled)[None], expected.mean(0), expected.std(0) / 4000**0.5) < LIMIT
    torch.testing.assert_close(compiled.mT @ compiled, torch.eye(2, **DOUBLE).expand(4000, 2, 2))


def fixing(model, name):
    tmb.parameters.constrain.stored_tensor(model, name).requires_grad_(False)
    return model


@pytest.mark.parametrize(
    ("make", "swept"),
    [
        (lambda: M.PPCA(6, 2, shrinkage=True), True),
        (lambda: M.PPCA(6, 2, priors={"noise": D.HalfCauchy(1.0), "mean": None}), True),
        (lambda: fixing(M.PPCA(6, 2), "noise"), True),
        (lambda: M.PPCA(6, 2, priors={"noise": D.Gamma(2.0, 2.0)}), False),
        (lambda: M.PPCA(6, 2, priors={"scales": D.HalfNormal(torch.tensor([9.0, 1.0]))}), False),
        (lambda: M.PPCA(6, 2, priors={"mean": D.Normal(0.0, 1.0)}), False),
        (lambda: fixing(M.PPCA(6, 2), "scales"), False),
        (lambda: fixing(M.PPCA(6, 2), "loadings"), False),
        (lambda: tmb.constrain(M.PPCA(6, 2), "loadings", tmb.Polar()), False),
    ],
)
def test_hmc_takes_over_where_the_sweep_does_not_apply(make, swept):
    posterior = tmb.sample(make(), spiked(), **BRIEF)
    assert posterior.info["method"].startswith("ExactSweep" if swept else "GeodesicHMC")
    assert set(posterior.stats) == {
        "acceptance",
        "divergent",
        "wall",
        "energy",
        "step_size",
        "steps",
        "log_prob",
    }
    assert all(value.shape == (2, 10) and value.isfinite().all() for value in posterior.stats.values())


def test_gaps_and_the_switch_select_hmc(monkeypatch):
    assert "HMC" in tmb.sample(M.PPCA(6, 2), with_holes(spiked()), **BRIEF).info["method"]
    monkeypatch.setenv("TMB_NATIVE", "0")
    info = tmb.sample(M.PPCA(6, 2), spiked(), **BRIEF).info
    assert "HMC" in info["method"] and info["evaluation"] == "replayed"


def test_a_fixed_noise_stays_fixed_and_agrees_with_hmc():
    swept, moved = (
        tmb.sample(fixing(M.PPCA(6, 2), "noise"), 2 * spiked(), kernel=kernel, draws=2000, **QUIET)["scales"]
        for kernel in (None, tmb.kernels.GeodesicHMC())
    )
    assert worst_z(swept, moved.mean((0, 1)), moved.std((0, 1)) / 60) < LIMIT


def test_slow_chains_get_more_sweeps_between_draws():
    clear, surplus = (tmb.sample(M.PPCA(60, rank), spiked(400, 60), **QUIET) for rank in (2, 7))
    assert clear.stats["steps"].max() == 1 < surplus.stats["steps"].min() and surplus.diagnose().converged
