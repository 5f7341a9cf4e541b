"""Each route of each model has the posterior of the general one."""

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.calibration.harness import features
from tests.models.zoo import TAME, example
from tests.support import LIMIT, QUIET, generator, spiked, with_holes, worst_z
from torchmanifold_bayes import models as M
from torchmanifold_bayes.inference.routing.choice import choose_route
from torchmanifold_bayes.inference.routing.listing import listed_routes
from torchmanifold_bayes.models.densities import spectral
from torchmanifold_bayes.parameters.target import Target
from torchmanifold_bayes.posterior.diagnostics import statistic


def gaps(rows=30, columns=5):
    return with_holes(spiked(rows, columns), 0.2)


def clusters():
    return torch.cat([spiked(20, 4, (4.0,)) + 6, spiked(30, 4, (4.0,), seed=1) - 6])


CASES = {
    "PPCA": lambda: (M.PPCA(5, 2), [spiked(30, 5)]),
    "wide PPCA": lambda: (M.PPCA(16, 1), [spiked(8, 16, (8.0,))]),
    "PPCA with gaps": lambda: (M.PPCA(5, 2), [gaps()]),
    "factors": lambda: (M.FactorAnalysis(5, 1), [spiked(30, 5)]),
    "factors with gaps": lambda: (M.FactorAnalysis(5, 1), [gaps()]),
    "Grassmann factors": lambda: (M.GrassmannFactorAnalysis(5, 1), [gaps()]),
    "horseshoe": lambda: (
        M.SparsePCA(5, 1, priors={"global_scale": torch.distributions.HalfNormal(0.2)}),
        [spiked(30, 5, (5.0,))],
    ),
    "horseshoe with gaps": lambda: (CASES["horseshoe"]()[0], [with_holes(spiked(30, 5, (5.0,)))]),
    "sparse entries": lambda: (M.SparsePCA(5, 1, "cauchy", scale=0.3), [spiked(30, 5)]),
    "groups": lambda: (M.HierarchicalPPCA(5, 1, 2), [gaps(40), torch.arange(40) % 2]),
    "CCA": lambda: (M.CCA([3, 2], 1), spiked(40, 5, (5.0,)).split([3, 2], 1)),
    "scores": lambda: (M.ExponentialFamilyPCA(5, 1, priors=TAME), [(spiked(20, 5) > 0).double()]),
    "tied scores": lambda: (
        M.ExponentialFamilyPCA(6, 2, "ordinal", n_categories=3, priors={"mean": TAME["mean"]}),
        [(spiked(80, 6, (2.0, 2.0)) + 1).round().clamp(0, 2)],
    ),
    "robust factors": lambda: (M.RobustFactorAnalysis(5, 1), [gaps()]),
    "adjusted counts": lambda: (
        M.ExponentialFamilyPCA(5, 1, "negative_binomial", n_covariates=1, priors=TAME),
        [(spiked(30, 5) / 3).exp().clamp_max(30).round(), torch.linspace(0, 9, 30, dtype=torch.float64)],
    ),
    "sociable network": lambda: example("sociable network"),
    "response": lambda: example("supervised"),
    "direct response": lambda: example("direct"),
    "network": lambda: example("poisson network"),
    "mixture": lambda: (M.MixturePPCA(4, 1, 2), [clusters()]),
    "hidden Markov": lambda: (M.SubspaceHMM(4, 1, 2), [clusters()]),
    "subspaces": lambda: (M.SubspaceMixture(4, 2, dimensions=[1, 1]), [clusters()]),
    "field": lambda: (M.KarhunenLoeve(5, 2), [spiked(30, 5)]),
    "field with gaps": lambda: (M.KarhunenLoeve(5, 2), [gaps()]),
}


def applying(model, data):
    target = Target(model, tuple(data), None, generator())
    return target, [entry.route.name for entry in listed_routes(target) if not entry.route.obstacle]


def test_every_model_with_a_general_route_has_a_case():
    kinds = {kind for name in M.__all__ if isinstance(kind := getattr(M, name), type)}
    models = [case()[0] for case in CASES.values()]
    assert {kind for kind in kinds if not any(isinstance(m, kind) for m in models)} == {M.SphericalTopicModel}


@torch.no_grad()
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", CASES)
def test_each_route_proves_itself(name, dtype):
    model, data = CASES[name]()
    target, names = applying(model, [x.to(dtype) if x.is_floating_point() else x for x in data])
    assert [choose_route(target, route).route.name for route in names] == names


def gaps_from_the_general_route(name):
    model, data = CASES[name]()

    def drawn(route):
        posterior = tmb.sample(model, *data, route=route, chains=8, warmup=200, draws=500, starts=1, **QUIET)
        assert posterior.info["route"] == route
        return posterior.apply(lambda module: features(module, data))

    general = drawn("general")
    expected = general.mean((0, 1)), statistic("mcse", general, method="mean").nan_to_num(0.0)
    errors = {route: worst_z(drawn(route), *expected) for route in applying(model, data)[1]}
    print(f"\n{name}: {errors}")
    return errors


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_route_draws_what_the_general_one_does(name, compiled):
    assert max(gaps_from_the_general_route(name).values(), default=0) < LIMIT


@pytest.mark.slow
def test_the_comparison_sees_a_wrong_draw_that_the_proof_cannot(monkeypatch, compiled):
    """The mean's conditional is still stated rightly, but is drawn too narrow."""
    draw_mean = spectral.draw_mean
    monkeypatch.setattr(spectral, "draw_mean", lambda *args: 0.8 * draw_mean(*args))
    errors = gaps_from_the_general_route("PPCA")
    assert min(errors["rotations"], errors["eigenbasis"]) > LIMIT
