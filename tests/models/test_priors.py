"""A prior is honoured on every route, or refused by name."""

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.support import (
    DOUBLE,
    LIMIT,
    QUIET,
    frames,
    generator,
    importance_mean,
    independent_z,
    set_values,
    spiked,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.sweeps.mixture_steps import MixturePrior, MixtureSweep
from torchmanifold_bayes.parameters.bounds import Bounded, DecreasingBounded
from torchmanifold_bayes.parameters.constrain import stored_tensor

SHORT = {"chains": 4, "warmup": 40, "draws": 40, **QUIET}
SHIFTED = D.TransformedDistribution(D.Exponential(1.0), D.AffineTransform(2.0, 1.0))


def test_a_pareto_prior_matches_quadrature():
    X, model = spiked(8, 3, (4.0,)), M.PPCA(3, 1, priors={"noise": D.Pareto(2.0, 1.0)}).double()
    set_values(model, scales=4.0)
    for name in ("loadings", "scales", "mean"):
        stored_tensor(model, name).requires_grad_(False)
    drawn = tmb.sample(model, X, draws=300, **QUIET)["noise"]
    grid = torch.linspace(2, 12, 1001, **DOUBLE)[:-1] + 0.005
    covariance = torch.diag_embed(grid.square()[:, None] + torch.tensor([16.0, 0, 0]))
    density = (
        D.MultivariateNormal(torch.zeros(3), covariance).log_prob(X.unsqueeze(1)).sum(0) - 2 * grid.log()
    )
    assert drawn.min() >= 2 and worst_z(drawn, density.softmax(0) @ grid) < LIMIT


def network():
    return set_values(M.NetworkEigenmodel(20, 2), loadings=frames(20, 2), eigenvalues=[15.0, -15.0]).simulate(
        seed=0
    )


BOUNDED = {
    "pareto": (lambda p: M.PPCA(6, 2, priors=p), spiked, "noise", D.Pareto(2.0, 1.0), 2, torch.inf),
    "shifted": (lambda p: M.FactorAnalysis(6, 1, priors=p), spiked, "noise", SHIFTED, 2, torch.inf),
    "ordered": (lambda p: M.PPCA(6, 2, priors=p), spiked, "scales", D.Uniform(3.0, 4.0), 3, 4),
    "signed": (
        lambda p: M.NetworkEigenmodel(20, 2, priors=p),
        network,
        "eigenvalues",
        D.HalfNormal(9.0),
        0,
        torch.inf,
    ),
}


@pytest.mark.parametrize(("make", "data", "name", "prior", "lower", "upper"), BOUNDED.values(), ids=BOUNDED)
def test_every_route_stays_in_the_support(make, data, name, prior, lower, upper):
    model, X = make({name: prior}), data()
    found = [tmb.sample(model, X, **SHORT)[name], tmb.fit_vi(model, X, steps=30, **QUIET).sample(200)[name]]
    for optimizer in (None, torch.optim.Adam):
        assert torch.tensor(tmb.fit_map(model, X, optimizer=optimizer, steps=40, **QUIET).log_prob).isfinite()
        found.append(getattr(model, name).detach().clone())
    assert all(lower <= values.min() and values.max() <= upper for values in found)
    assert set_values(model, **{name: lower - 0.5}).log_prior() == -torch.inf


def test_a_mode_on_a_bound_stays_inside_in_float32():
    model = M.PPCA(6, 3, priors={"noise": D.Pareto(2.1, 1.0), "scales": D.Uniform(0.1, 0.3)})
    mode = tmb.fit_map(model, 3 * spiked().float(), **QUIET)
    assert model.log_prob(3 * spiked().float()).item() == pytest.approx(mode.log_prob, rel=1e-5)


@pytest.mark.parametrize("kind", [Bounded, DecreasingBounded])
def test_a_bounded_chart_has_its_jacobian_and_inverse(kind):
    inf = torch.inf
    chart = kind(torch.tensor([1.0, 2, 0, -inf], **DOUBLE), torch.tensor([inf, 5, 4, 3], **DOUBLE))
    raw = torch.randn(4, generator=generator(), **DOUBLE)
    jacobian = torch.autograd.functional.jacobian(chart, raw)
    torch.testing.assert_close(chart.log_measure(raw).sum(), jacobian.slogdet().logabsdet)
    torch.testing.assert_close(chart.right_inverse(chart(raw)), raw)


def test_priors_that_cannot_apply_are_refused_by_name():
    refused = {
        "noise.*Poisson": {"noise": D.Poisson(1.0)},
        "scales.*Dirichlet": {"scales": D.Dirichlet(torch.ones(2))},
        r"noise has shape \(4,\)": {"noise": D.HalfNormal(torch.ones(4))},
        "scales has no mass": {"scales": D.Uniform(-2.0, -1.0)},
        "loadings is outside the support": {"loadings": D.HalfNormal(1.0)},
    }
    for message, priors in refused.items():
        with pytest.raises(ValueError, match=message):
            tmb.sample(M.PPCA(6, 2, priors=priors), spiked(), **SHORT)


def test_a_mixtures_means_keep_each_sd_of_their_prior():
    prior = D.Normal(torch.zeros(3), torch.tensor([0.001, 0.001, 10]))
    means = tmb.sample(M.SubspaceMixture(3, 1, priors={"mean": prior}), spiked(40, 3, (2.0,)) + 1, **SHORT)[
        "mean"
    ]
    assert means[..., :2].abs().max() < 0.006 and means[..., 2].std() > 0.05


def test_the_means_conditional_matches_dense_algebra():
    X, sds, center = spiked(9, 4, (3.0,)), torch.tensor([0.05, 0.3, 1, 10], **DOUBLE), torch.ones(4, **DOUBLE)
    frame, ratios, count = frames(4, 2), torch.tensor([0.01, 0.4], **DOUBLE), 20_000
    sweep = MixtureSweep(
        X, torch.ones(1, 9).bool(), MixturePrior(center, sds, (center[0], center[0]), center[0]), False
    )
    parts = (torch.ones(9, **DOUBLE), frame, ratios, center[0] * 0.7)
    drawn = sweep._draw_means(
        sweep.table, *(part.expand(count, 1, *part.shape) for part in parts), generator()
    )[:, 0]
    own = 0.7 * (torch.eye(4) - frame * (1 - ratios) @ frame.T)
    covariance = torch.linalg.inv(9 * own + sds.pow(-2).diag())
    error = drawn + X.mean(0) - covariance @ (own @ X.sum(0) + center / sds.square())
    assert independent_z(error, 0.0) < LIMIT
    assert independent_z(error.unsqueeze(1) * error.unsqueeze(2), covariance) < LIMIT


@pytest.mark.parametrize("prior", [D.HalfNormal(torch.tensor([1.0, 3.0])), D.Normal(torch.zeros(1), 1.0)])
def test_prior_draws_are_truncated_as_in_sampling(prior):
    drawn = M.sample_prior(M.PPCA(4, 2, priors={"scales": prior}), draws=4000, seed=0)["scales"][0]
    free = prior.expand((200_000, 2)).sample()
    is_valid = (free[:, 0] > free[:, 1]) & (free[:, 1] > 0)
    assert independent_z(drawn, *importance_mean(free, is_valid.log())) < LIMIT


def test_prior_draws_refuse_what_they_cannot_draw():
    normal = D.Normal(0.0, 1.0)
    for model in (M.PPCA(4, 2, priors={"loadings": normal}), M.SparsePCA(4, 1, priors={"stretched": normal})):
        with pytest.raises(ValueError, match=f"{next(iter(model.priors))}.*no exact sampler"):
            M.sample_prior(model)
