"""Routes that users' modules list, and the hooks that are short for them."""

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, spiked, with_holes, worst_z
from torchmanifold_bayes import models as M


class Quadratic(tmb.BatchedDensity):
    def __init__(self, centre):
        self.centre = centre

    def log_prob(self, values):
        return -(values["x"] - self.centre).square().sum(1) / 2


class Doubled(Quadratic):
    """In coordinates of its own, whose Jacobian it does not state."""

    def encode(self, values):
        return {"x": 2 * values["x"]}

    def decode(self, values, generator):
        return {"x": values["x"] / 2}

    def log_prob(self, values):
        return super().log_prob(self.decode(values, None))


class Normal(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(2, **DOUBLE))

    def centre(self):
        return 1.0

    def log_prob(self):
        return -(self.x - self.centre()).square().sum() / 2


def exact_draws(_):
    return {"x": lambda values, generator: 1 + torch.randn(values["x"].shape, generator=generator, **DOUBLE)}


class Listing(Normal):
    def routes(self):
        yield tmb.Route("never", lambda: Quadratic(1.0), obstacle="it is raining")
        yield tmb.Route("slow", conditionals=lambda: exact_draws(self), drawback="it is slow")
        yield tmb.Route("fast", lambda: Quadratic(1.0))
        yield tmb.Route("wrong", lambda: Quadratic(2.0))


def mean_error(posterior, expected):
    return worst_z(posterior["x"], torch.full((2,), expected))


@pytest.mark.parametrize("route", [None, "slow", "fast", "general"])
def test_the_first_route_without_a_drawback_is_the_default_and_any_can_be_forced(route):
    posterior = tmb.sample(Listing(), route=route, draws=200, **QUIET)
    assert posterior.info["route"] == (route or "fast") and mean_error(posterior, 1.0) < LIMIT
    assert posterior.info["method"].startswith("Gibbs" if route == "slow" else "GeodesicHMC")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"route": "never"}, "route='never' cannot apply: it is raining"),
        (
            {"route": "wrong"},
            "route='wrong' cannot apply. The route 'wrong' differs from the module's log_prob by",
        ),
        (
            {"route": "quick"},
            r"must be one of \['never', 'slow', 'fast', 'wrong', 'general'\], but got 'quick'",
        ),
        ({"route": "slow", "kernel": tmb.kernels.NUTS()}, r"cannot run under kernel=NUTS\(\)"),
        ({"route": "fast", "temperature": 2.0}, "A temperature, or a log_prob that is passed, leaves only"),
    ],
)
def test_a_route_that_cannot_be_forced_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        tmb.sample(Listing(), **options, **BRIEF)


def test_a_kernel_takes_the_first_route_that_it_can_run():
    kernels = tmb.kernels.NUTS(), tmb.kernels.Gibbs(), tmb.kernels.Gibbs({"x": tmb.kernels.Metropolis()})
    assert [tmb.sample(Listing(), kernel=k, **BRIEF).info["route"] for k in kernels] == [
        "fast",
        "slow",
        "general",
    ]


def test_what_is_no_route_is_named():
    with pytest.raises(TypeError, match="functions that build"):
        tmb.Route("built", Quadratic(1.0))
    module = Normal()
    module.routes = lambda: [Quadratic(1.0)]
    with pytest.raises(ValueError, match="must give instances of tmb.Route"):
        tmb.sample(module, **BRIEF)
    module.routes = torch.nn.Identity()
    assert tmb.sample(module, **BRIEF).info["route"] == "general"


SHORT_HOOKS = {
    "a density": ("batched_density", lambda _: Quadratic(1.0)),
    "other coordinates": ("batched_density", lambda _: Doubled(1.0)),
    "conditionals": ("conditionals", exact_draws),
}


@pytest.mark.parametrize("name", SHORT_HOOKS)
def test_a_short_hook_is_a_route_until_any_method_changes_the_density(name):
    hook, function = SHORT_HOOKS[name]
    fast = type("Fast", (Normal,), {hook: function})
    renamed = type("Renamed", (fast,), {"extra_repr": lambda _: "mine", "centre": lambda _: 1.0})
    moved, patched = type("Moved", (fast,), {"centre": lambda _: 3.0})(), fast()
    patched.centre = lambda: 3.0
    for module, route, centre in (
        (fast(), hook, 1.0),
        (renamed(), hook, 1.0),
        (moved, "general", 3.0),
        (patched, "general", 3.0),
    ):
        posterior = tmb.sample(module, draws=200, **QUIET)
        assert posterior.info["route"] == route and mean_error(posterior, centre) < LIMIT
        assert ("overrides centre" in posterior.info.get("route_note", "")) == (route == "general")


def test_a_wrong_density_of_ones_own_is_warned_of_and_not_sampled():
    module = type("Wrong", (Normal,), {"batched_density": lambda _: Quadratic(2.0)})()
    with pytest.warns(tmb.InferenceWarning, match="'batched_density' differs from the module's log_prob"):
        assert mean_error(tmb.sample(module, draws=200, **QUIET), 1.0) < LIMIT


def test_a_module_whose_only_density_is_its_route_keeps_it():
    class Bare(Normal):
        def log_prob(self):
            raise NotImplementedError

        def batched_density(self):
            return Quadratic(1.0)

    assert mean_error(tmb.sample(Bare(), draws=200, **QUIET), 1.0) < LIMIT


def test_an_override_is_refused_where_hmc_would_hold_a_drawn_buffer_still():
    class Switching(Normal):
        def __init__(self):
            super().__init__()
            self.register_buffer("state", torch.zeros(()))

        def conditionals(self):
            return {
                "state": lambda values, generator: torch.rand(
                    values["state"].shape, generator=generator
                ).round()
            }

    with pytest.raises(ValueError, match="overrides centre"):
        tmb.sample(type("Moved", (Switching,), {"centre": lambda _: 3.0})(), **BRIEF)


def test_a_subclass_of_a_model_may_wrap_its_released_hooks():
    class Wrapped(M.PPCA):
        def batched_density(self, X):
            return super().batched_density(X)

    class Reluctant(M.KarhunenLoeve):
        def prefers_gibbs(self, X):
            return False

    for X in (spiked(), with_holes(spiked())):
        assert tmb.sample(Wrapped(6, 2), X, **BRIEF).info["route"] == "batched_density"
    assert tmb.sample(Reluctant(6, 2), spiked(), **BRIEF).info["method"].startswith("GeodesicHMC")


def test_a_model_with_only_a_sweep_has_no_general_route():
    with pytest.raises(ValueError, match="only by its own sweep"):
        tmb.sample(M.SubspaceMixture(6, 2), spiked(), route="general", **BRIEF)


def test_a_checkpoint_remembers_its_route(tmp_path):
    arguments, options = (M.FactorAnalysis(6, 1), spiked()), BRIEF | {"checkpoint": tmp_path}
    tmb.sample(*arguments, route="standardized+marginalized", **options)
    assert tmb.sample(*arguments, **options | {"draws": 20}).info["route"] == "standardized+marginalized"
    with pytest.raises(ValueError, match="made with other route"):
        tmb.sample(*arguments, route="general", **options)
