"""Whatever part of a model's density is overridden, and wherever, the override is sampled or refused by name."""

import types
from unittest import mock

import pytest
import torch
from torch import distributions as D
from torch.nn.utils.parametrize import type_before_parametrizations

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.support import BRIEF, LIMIT, QUIET, generator, spiked, with_holes, worst_z
from torchmanifold_bayes import models as M
from torchmanifold_bayes.inference.mcmc.driver.defaults import route_for
from torchmanifold_bayes.parameters.target import Target

METHODS = (
    "log_prob", "log_prior", "log_likelihood", "row_log_likelihood", "joint_log_prior", "default_priors", "summarize_data"
)  # fmt: skip


def watched(model):
    return next(name for name in ("mean", "intercept", "noise", "topics") if name in model._names)


def override(method, inherited):
    """Each changes the density a little, in a way that no route has a formula for."""

    def changed(self, *arguments):
        result, name = inherited(self, *arguments), watched(self)
        if method == "default_priors":
            return result | {name: D.Laplace(0.1, 2.0, validate_args=False)}
        if method == "joint_log_prior":
            return result - 0.1 * arguments[0][name].reshape(len(arguments[0][name]), -1).abs().sum(1)
        if method == "summarize_data":
            return inherited(self, *(x[:-3] if len(x) == len(arguments[0]) else x for x in arguments))
        return 0.99 * result if "likelihood" in method else result - 0.1 * getattr(self, name).abs().sum()

    return changed


def overridden(name, method, place):
    kind = type_before_parametrizations(model := ZOO[name]())
    changed = override(method, getattr(kind, method))
    if place == "instance":
        setattr(model, method, types.MethodType(changed, model))
        return model
    with mock.patch.object(M, kind.__name__, type("Changed", (kind,), {method: changed})):
        return ZOO[name]()


def two_points(target):
    values = target.start_values(2)
    for site in target.unknowns:
        values[site.name] = torch.stack(
            [site.displaced(0.2 * torch.randn_like(site.start)) for _ in range(2)]
        )
    return values


def is_outside_the_density(model, method):
    """Sparse, square and scored tables cannot lose rows. With scores, `log_likelihood` is only for new rows."""
    has_scores = "scores" in model._names
    if method == "summarize_data":
        return has_scores or isinstance(model, M.NetworkEigenmodel | M.SphericalTopicModel)
    return method == "log_likelihood" and has_scores


@torch.no_grad()
@pytest.mark.parametrize("name", ZOO)
def test_each_method_on_a_subclass_and_on_an_instance(name):
    model, data = example(name)
    for method in (method for method in METHODS if not is_outside_the_density(model, method)):
        for place in ("subclass", "instance"):
            target = Target(overridden(name, method, place), data, None, generator())
            try:
                choice = route_for(target, None, None, {}, False)
            except ValueError as error:
                assert model.requires_gibbs and f"overrides {method}" in str(error), (method, place)
                continue
            if choice.route.name == "general":
                assert choice.note is None or f"overrides {method}" in choice.note
                continue
            # The route has kept up with the override. Its own sums say so at points that the proof never saw.
            values, density = two_points(target), choice.density
            if choice.route.log_prob:
                stated = choice.route.log_prob(values)
            else:
                stated = density.differentiable(encoded := values | density.encode(values))
                values = values | density.decode(encoded, generator())
                stated = stated - density.log_change(encoded, values)
            own = target.shadow.looped(lambda module, data=target.data: module.log_prob(*data), values)
            torch.testing.assert_close(stated.diff(), own.diff(), msg=f"{method} on the {place}")


@pytest.mark.parametrize("method", ["row_log_likelihood", "log_likelihood"])
@pytest.mark.parametrize("make", [M.PPCA, M.SparsePCA, M.KarhunenLoeve], ids=lambda kind: kind.__name__)
def test_a_likelihood_that_is_switched_off_leaves_the_prior(make, method):
    model = (
        make(6, 1, noise_prior=(9.0, 4.0))
        if make is M.KarhunenLoeve
        else make(6, 1, priors={"noise": D.HalfNormal(1.0)})
    )
    inherited = getattr(model, method)
    setattr(model, method, lambda *arguments: 0 * inherited(*arguments))
    posterior = tmb.sample(model, spiked(), draws=400, **QUIET)
    assert posterior.info["route"] == "general" and f"overrides {method}" in posterior.info["route_note"]
    statistic, expected = (-2, 9 / 4) if make is M.KarhunenLoeve else (2, 1.0)
    assert worst_z(posterior["noise"] ** statistic, expected) < LIMIT


def test_an_override_that_closes_over_its_model_sees_the_fit():
    model = M.PPCA(6, 1)
    inherited = model.log_prior
    model.log_prior = lambda: inherited() - ((model.noise - 3) / 0.01).square() / 2
    assert tmb.sample(model, spiked(), **QUIET).mean("noise") == pytest.approx(3, abs=0.02)
    assert model.noise == 1


def test_optimisers_climb_the_override():
    class Pinned(M.PPCA):
        def log_prior(self):
            return super().log_prior() - ((self.noise - 3) / 0.01).square() / 2

    guide = tmb.fit_laplace(model := Pinned(6, 1), spiked(), **QUIET).sample(200)
    tmb.fit_map(model, spiked(), **QUIET)
    assert guide.info["route"] == "general" and [guide.mean("noise"), model.noise.item()] == pytest.approx(
        [3, 3], abs=0.02
    )


HIDDEN = {
    "behind a large float32 likelihood": (
        lambda v: -0.02 * v["scales"][:, 1].log(),
        lambda: spiked(20_000, 20).float(),
    ),
    "in a table too large for trial rows": (
        lambda v: -0.1 * v["scales"][:, 1].log(),
        lambda: spiked(60_000, 20),
    ),
    "on a centred mean": (lambda v: -v["mean"][:, 0].abs(), lambda: spiked() - spiked().mean(0)),
    "in large units": (lambda v: -(v["mean"][:, 0] / 1e6).abs(), lambda: 1e6 * (spiked() - spiked().mean(0))),
    "in small units": (lambda v: -v["noise"].log(), lambda: 1e-6 * spiked()),
    "as a wall": (lambda v: torch.zeros_like(v["noise"]).masked_fill(v["noise"] > 1.3, -torch.inf), spiked),
    "outside a wide table's span": (lambda v: -v["loadings"][:, 0, 0].square(), lambda: spiked(6, 40)),
}


@torch.no_grad()
@pytest.mark.parametrize("where", HIDDEN)
def test_a_mild_prior_is_found(where):
    term, table = HIDDEN[where]
    for kind, expected in (
        (M.PPCA, False),
        (type("Mild", (M.PPCA,), {"joint_log_prior": lambda _, v: term(v)}), True),
    ):
        target = Target(kind((X := table()).shape[1], 2), (X,), None, generator())
        assert (route_for(target, None, None, {}, False).note is not None) == expected


@pytest.mark.parametrize(
    "name", ["ppca", "horseshoe", "bernoulli", "probit", "mixture", "hmm", "kle", "macg"]
)
def test_a_change_to_the_class_itself_is_found(name, monkeypatch):
    model, data = example(name)
    kind = type_before_parametrizations(model)
    monkeypatch.setattr(kind, "row_log_likelihood", override("row_log_likelihood", kind.row_log_likelihood))
    info = tmb.sample(model, *data, starts=1, **BRIEF).info
    assert info["route"] == "general" and "differs from the module's log_prob" in info["route_note"]


def test_a_prior_on_the_dimensions_is_refused_by_name():
    class Thrifty(M.SubspaceMixture):
        def joint_log_prior(self, values):
            return super().joint_log_prior(values) - values["dimensions"].sum(1)

    with pytest.raises(
        ValueError, match="overrides joint_log_prior. This module can be sampled only by its own sweep"
    ):
        tmb.sample(Thrifty(6, 2), spiked(), **BRIEF)


def test_an_override_that_leaves_the_density_alone_keeps_the_route():
    class Counted(M.FactorAnalysis):
        def log_prob(self, X):
            return super().log_prob(X) + 7

    assert tmb.sample(Counted(6, 2), with_holes(spiked()), **BRIEF).info["route"] == "marginalized"
