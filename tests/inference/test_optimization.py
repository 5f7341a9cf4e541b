import geoopt
import pytest
import torch

import torchmanifold_bayes as tmb
from tests.models.zoo import example
from tests.support import (
    DOUBLE,
    LIMIT,
    QUIET,
    Density,
    Direction,
    Tilted,
    frames,
    independent_z,
    spiked,
    tilt_density,
)


def riemannian_gradient(module):
    frame = module.frame.detach().clone().requires_grad_()
    return tmb.geometry.stiefel_tangent(
        frame.detach(), torch.autograd.grad(tilt_density(frame, *module.target), frame)[0]
    ).norm()


@pytest.mark.parametrize("chart", [None, tmb.Givens(), tmb.Polar(), tmb.Givens(center=frames(4, 2, seed=4))])
def test_every_chart_reaches_the_same_mode(chart):
    module, plain = Tilted(4, 2, chart), Tilted(4, 2)
    assert tmb.fit_map(module, **QUIET).converged and riemannian_gradient(module) < 1e-4
    tmb.fit_map(plain, **QUIET)
    torch.testing.assert_close(module.frame.data, plain.frame.data, atol=1e-4, rtol=0)


@pytest.mark.parametrize("chart", [None, tmb.Polar()])
@pytest.mark.parametrize(
    "optimizer", [torch.optim.Adam, torch.optim.LBFGS, geoopt.optim.RiemannianAdam, "instance"]
)
def test_given_optimizers(optimizer, chart):
    module = Tilted(4, 2, chart)
    tmb.fit_map(
        module,
        optimizer=torch.optim.SGD(module.parameters(), 0.05) if optimizer == "instance" else optimizer,
        **QUIET,
    )
    assert riemannian_gradient(module) < 1e-3


@pytest.mark.parametrize("chart", [None, tmb.Givens()])
def test_an_lbfgs_of_ones_own_reaches_the_mode_or_says_that_it_stalled(chart):
    module = Tilted(4, 2, chart)
    mode = tmb.fit_map(
        module, optimizer=lambda p: torch.optim.LBFGS(p, line_search_fn="strong_wolfe"), **QUIET
    )
    assert mode.converged == bool(riemannian_gradient(module) < 1e-2) and (
        chart is not None or mode.converged
    )


def test_a_density_with_float32_constants_of_its_own():
    matrix = torch.diag(torch.tensor([3.0, 1.0, 0.0]))
    module = Density(lambda m: (m.frame * (matrix @ m.frame)).sum(), frame=tmb.stiefel(3, 1))
    assert tmb.fit_map(module, **QUIET).log_prob == pytest.approx(3, abs=1e-4)


def test_flat_priors_give_the_closed_form_maximum_likelihood():
    X = spiked()
    model = tmb.models.PPCA(6, 2, priors=dict.fromkeys(("scales", "noise", "mean"))).double()
    tmb.fit_map(model, X, initialize=False, **QUIET)
    values, vectors = torch.linalg.eigh(torch.cov(X.T, correction=0))
    torch.testing.assert_close(model.noise.square(), values[:4].mean(), rtol=1e-4, atol=0)
    torch.testing.assert_close(
        model.scales.square(), values[4:].flip(0) - values[:4].mean(), rtol=1e-4, atol=0
    )
    assert tmb.geometry.projection_distance(model.loadings.data, vectors[:, 4:]) < 1e-4


def test_minibatches_reach_the_full_mode_and_a_short_fit_warns():
    full, batched = Direction(), Direction()
    tmb.fit_map(full, Direction.data(), **QUIET)
    tmb.fit_map(batched, Direction.data(), batch_size=50, **QUIET)
    torch.testing.assert_close(batched.frame.data, full.frame.data, atol=0.02, rtol=0)
    with pytest.warns(tmb.InferenceWarning, match="not converged"):
        tmb.fit_map(Direction(), Direction.data(), steps=1, **QUIET)


@pytest.mark.parametrize("family", ["mean_field", "low_rank", "full_rank"])
@pytest.mark.parametrize("chart", [None, tmb.Givens()])
def test_guide_densities_are_exact(family, chart):
    """Importance sampling from the guide must give the evidence, which uniform draws give independently."""
    field = 12 * torch.eye(3, 2, **DOUBLE)
    module = Density(
        lambda m: (field * m.frame).sum() - (m.x - m.frame[1, 0]).square() / 2,
        frame=tmb.stiefel(3, 2, **DOUBLE),
        x=torch.zeros((), **DOUBLE),
    )
    guide = tmb.fit_vi(
        module if chart is None else tmb.constrain(module, "frame", chart),
        guide=family,
        rank=2,
        steps=200,
        **QUIET,
    )
    evidence = (frames(400_000, 3, 2) * field).sum((1, 2)).exp() * (2 * torch.pi) ** 0.5
    with torch.no_grad():
        guide.log_scale += 0.3
        weights = guide.log_ratios(20_000, ()).exp() / evidence.mean()
    assert independent_z(weights, 1.0, evidence.std() / evidence.mean() / 400_000**0.5) < LIMIT


def test_pareto_k_tells_a_good_guide_from_a_bad_one():
    module = Density(
        lambda m: -(m.x[0] - m.x[1]).square() * 50 - m.x.sum().square() / 8, x=torch.zeros(2, **DOUBLE)
    )
    good, bad = (tmb.fit_vi(module, guide=family, **QUIET) for family in ("full_rank", "mean_field"))
    assert good.pareto_k < 0.5 < bad.pareto_k and good.sample(4000)["x"].std() == pytest.approx(1, rel=0.1)


def test_the_elbo_trains_in_a_users_loop_and_by_minibatch():
    X = Direction.data()
    exact = tmb.sample(Direction(), X, chains=16, draws=200, **QUIET)["shift"]
    own, batched = (
        tmb.fit_vi(Direction(), X, guide="full_rank", steps=0, **QUIET),
        tmb.fit_vi(Direction(), X, guide="full_rank", batch_size=100, **QUIET),
    )
    optimizer = torch.optim.Adam(own.parameters(), 0.02)
    for _ in range(250):
        optimizer.zero_grad()
        (-own.elbo(X)).backward()
        optimizer.step()
    for guide in (own, batched):
        shift = guide.sample(2000)["shift"]
        assert abs(
            shift.mean() - exact.mean()
        ) < 0.3 * exact.std() and shift.std() / exact.std() == pytest.approx(1, abs=0.2)


def test_the_default_guide_has_hmcs_spread_on_the_mid_case():
    X, model = spiked(500, 50, (20, 10, 6, 4, 2.5)), tmb.models.PPCA(50, 5)
    exact, approximate = tmb.sample(model, X, **QUIET), tmb.fit_vi(model, X, **QUIET).sample(4000)
    for name in ("scales", "loadings"):
        assert (approximate[name].std((0, 1)) / exact[name].std((0, 1)) - 1).abs().max() < 0.2


@pytest.mark.parametrize("name", ["bernoulli", "probit", "ppca", "factor"])
def test_the_reported_density_is_the_models(name):
    model, data = example(name)
    batches = [{"batch_size": 10}] * (name in ("ppca", "factor"))
    for options in ({}, {"optimizer": torch.optim.Adam}, *batches):
        mode = tmb.fit_map(model.double(), *data, steps=20, **options, **QUIET)
        assert mode.log_prob == pytest.approx(model.log_prob(*data).item())


def test_with_scores_every_optimizer_climbs_the_documented_density():
    torch.manual_seed(0)
    X = (spiked(60, 8, (4.0,)) > 0).double()
    default, stepped = (tmb.models.ExponentialFamilyPCA(8, 1).double() for _ in range(2))
    tmb.fit_map(default, X, **QUIET)
    search = lambda parameters: torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe")  # noqa: E731
    tmb.fit_map(stepped, X, optimizer=search, **QUIET)
    torch.testing.assert_close(stepped.scales, default.scales, rtol=0.02, atol=0)
    assert torch.autograd.grad(default.log_prob(X), default.scores)[0].abs().max() < 1e-3


@pytest.mark.filterwarnings("ignore::geoopt.optim.rlinesearch.LineSearchWarning")
def test_geoopts_line_search():
    kind, field = geoopt.optim.RiemannianLineSearch, torch.randn(5, 2, dtype=torch.float64)
    for given in (lambda _: kind, lambda _: lambda ps: kind(ps, "wolfe"), lambda m: kind(m.parameters())):
        module = Density(lambda m: (m.frame * field).sum(), frame=tmb.stiefel(5, 2, dtype=torch.float64))
        mode = tmb.fit_map(module, optimizer=given(module), **QUIET)
        assert mode.converged and mode.log_prob == pytest.approx(
            float(torch.linalg.svdvals(field).sum()), abs=1e-4
        )
