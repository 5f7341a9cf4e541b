"""`sample(..., starts=n)` on targets whose modes have known weights and different widths."""

import dataclasses
import math
import warnings

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.inference.test_modes import two_widths
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, frames, generator, set_values
from torchmanifold_bayes import models as M
from torchmanifold_bayes.inference.mcmc.driver import searching, several_modes
from torchmanifold_bayes.inference.mcmc.driver.job import Job
from torchmanifold_bayes.inference.modes import weighing
from torchmanifold_bayes.inference.modes.landscape import Landscape
from torchmanifold_bayes.inference.modes.laplace import laplace_mass
from torchmanifold_bayes.inference.modes.peaks import Peak
from torchmanifold_bayes.inference.objective import Objective
from torchmanifold_bayes.parameters.local import LocalCoordinates
from torchmanifold_bayes.parameters.target import Target

SEARCH = {"starts": 12, "chains": 8, **QUIET}


def gaussians(weights, sds, size=3):
    """Modes at 0 and −30 on the first axis. The start is in the first."""
    weights, sds = (torch.tensor(numbers, **DOUBLE) for numbers in (weights, sds))
    centres = torch.tensor([[0.0], [-30.0]]) * torch.eye(size, **DOUBLE)[0]

    def log_prob(m):
        squares = (m.x - centres).square().sum(1) / sds.square()
        return (weights.log() - size * sds.log() - squares / 2).logsumexp(0)

    return Density(log_prob, x=torch.full((size,), 0.1, **DOUBLE))


def caps(weight):
    """Two von Mises-Fisher laws on the sphere in 6 dimensions, of which the one without the start is ten times as wide."""
    poles, kappas = (
        torch.eye(6, **DOUBLE)[0] * torch.tensor([[1.0], [-1.0]]),
        torch.tensor([2000.0, 20.0], **DOUBLE),
    )
    law, logs = (
        tmb.distributions.VonMisesFisher(poles, kappas),
        torch.tensor([weight, 1 - weight], **DOUBLE).log(),
    )
    heights = logs + law.log_prob(poles)
    module = Density(
        lambda m: (heights + kappas * (poles @ m.frame[:, 0] - 1)).logsumexp(0),
        frame=tmb.stiefel(6, 1, **DOUBLE),
    )
    return set_values(module, frame=poles[:1].T)


def weight_error(posterior, expected):
    """Of the heaviest mode, in its own standard errors; a thousandth is allowed for rounding."""
    mode = posterior.modes()[0]
    return abs(mode.weight - expected) / (mode.info.get("weight_error", 0) + 1e-3)


@pytest.mark.parametrize("weight", [0.9, 0.2])
def test_a_broad_and_a_narrow_mode_get_their_weights(weight):
    with pytest.warns(tmb.InferenceWarning, match=r"several modes.*posterior\.modes\(\)"):
        posterior = tmb.sample(two_widths(weight), **SEARCH)
    modes, health = posterior.modes(), posterior.diagnose()
    assert len(modes) == 2 and all(mode.diagnose().converged for mode in modes)
    assert health.several_modes and not health.converged
    assert weight_error(posterior, max(weight, 1 - weight)) < LIMIT
    assert (posterior["x"] > 0).double().mean() == pytest.approx(weight, abs=0.02)
    broad, narrow = sorted(modes, key=lambda mode: -mode.mean("x"))
    assert broad["y"].std() == pytest.approx(1, abs=0.05) and narrow["y"].std() == pytest.approx(
        0.05, abs=0.005
    )


def test_modes_on_a_sphere_are_weighed_with_its_volume(monkeypatch):
    assert weight_error(tmb.sample(caps(0.4), **SEARCH), 0.6) < LIMIT
    whole = LocalCoordinates.__call__
    monkeypatch.setattr(
        LocalCoordinates, "__call__", lambda self, offsets: (whole(self, offsets)[0], 0 * offsets[:, 0])
    )
    assert weight_error(tmb.sample(caps(0.4), **SEARCH), 0.6) > LIMIT


def test_a_mode_that_the_start_misses_is_found_and_one_without_mass_is_dropped():
    module = gaussians([1e-7, 1.0], [0.05, 3.0])
    assert tmb.sample(module, **BRIEF)["x"].abs().max() < 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = tmb.sample(module, **SEARCH)
    assert posterior.modes() == [posterior] and posterior.weight == 1
    assert posterior.mean("x")[0] == pytest.approx(-30, abs=0.5)


def test_a_slight_mode_is_mixed_in_without_spoiling_the_verdict():
    with pytest.warns(tmb.InferenceWarning, match=r"1\.0% of the mass"):
        posterior = tmb.sample(gaussians([0.01, 0.99], [0.5, 2.0]), **SEARCH)
    assert posterior.diagnose().converged and len(posterior.modes()) == 2
    assert (posterior["x"][..., 0] > -15).double().mean() == pytest.approx(0.01, abs=0.002)


def test_peaks_that_chains_pass_between_are_one_mode():
    module = Density(lambda m: -(m.x.square() - 1).square() * 1.5, x=torch.ones((), **DOUBLE))
    posterior = tmb.sample(module, **SEARCH)
    assert len(posterior.modes()) == 1 and posterior.diagnose().converged and abs(posterior.mean("x")) < 0.2


def test_modes_are_saved_resumed_and_kept(tmp_path):
    module, options = two_widths(0.7), SEARCH | {"draws": 150, "checkpoint": tmp_path / "run"}
    first = tmb.sample(module, **options)
    first.save(tmp_path / "fit.npz")
    resumed, loaded = tmb.sample(module, **options), tmb.Posterior.load(tmp_path / "fit.npz")
    assert torch.equal(loaded["y"], first["y"]) and len(first.modes()) == 2
    for mode, again, read in zip(first.modes(), resumed.modes(), loaded.modes(), strict=True):
        assert torch.equal(mode["x"], again["x"]) and torch.equal(mode["x"], read["x"])
        assert mode.weight == read.weight == pytest.approx(again.weight, abs=0.05)
    kept = tmb.sample(module, **SEARCH, draws=150, keep="x")
    assert [list(mode) for mode in kept.modes()] == [["x"], ["x"]]
    assert kept.modes()[0].weight == pytest.approx(0.7, abs=0.05)


def test_bad_starts_are_named():
    module = gaussians([0.5, 0.5], [1.0, 1.0])
    with pytest.raises(ValueError, match="starts"):
        tmb.sample(module, starts=0)
    with pytest.raises(ValueError, match="starts cannot be combined"):
        tmb.sample(module, starts=4, kernel=tmb.kernels.SGHMC())
    module.dispersed_starts = lambda count, generator: {"z": torch.zeros(count)}
    with pytest.raises(ValueError, match=r"dispersed_starts names \['z'\]"):
        tmb.sample(module, starts=4, **QUIET)


def landscape_of(log_prob, start):
    return Landscape(Objective(Target(Density(log_prob, x=start), (), None, generator()), []), generator())


@torch.no_grad()
def test_a_search_is_compiled_though_its_starts_fill_no_whole_vectors(compiled):
    model = tmb.models.NetworkEigenmodel(230, 3).double()
    target = Target(model, (model.simulate(seed=0),), None, generator(), initialize=False)
    landscape = Landscape(Objective(target, []), generator())
    landscape.compile_density(landscape.join(landscape.points(target.start_values(1)))[0])
    assert set(landscape.twins) == {True, False}


@torch.no_grad()
@pytest.mark.parametrize(("size", "is_quick"), [(20, True), (300, True), (300, False)])
def test_laplaces_mass_of_a_gaussian_from_beside_its_peak(size, is_quick):
    turn, sds = frames(size, size), torch.logspace(-1, 0, size, **DOUBLE)
    start = (0.1 * sds) @ turn.T
    mass = laplace_mass(
        landscape_of(lambda m: -(m.x @ turn / sds).square().sum() / 2, start), start, is_quick
    )
    assert (mass.error > 0) == (size > 20 and is_quick) and mass.error < 5
    assert abs(mass.log - sds.log().sum()) < LIMIT * mass.error + 1e-6


@torch.no_grad()
def test_every_estimate_covers_the_mass_of_a_skewed_mode():
    """The logs of 40 exponential variables, whose density has mass one."""
    landscape = landscape_of(lambda m: (m.x - m.x.exp()).sum(), torch.zeros(40, **DOUBLE))
    draws = torch.empty(3000, 40, **DOUBLE).exponential_(generator=generator(1)).log()
    estimates = list(weighing.log_masses(landscape, {"x": draws}))
    assert all(abs(mass.log + 20 * math.log(2 * math.pi)) < LIMIT * mass.error for mass in estimates)
    assert min(mass.error for mass in estimates) < 0.15


def four_corners():
    """Two components can pair these four clusters by rows or by columns, and by symmetry both pairings have equal mass."""
    noise = 0.5 * torch.randn(15, 3, generator=generator(), **DOUBLE)
    corner = noise + torch.tensor([4.0, 4.0, 0.0])
    quarter = torch.tensor([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]], **DOUBLE)
    return torch.cat([corner @ quarter.matrix_power(turns) for turns in range(4)])


@pytest.mark.parametrize(
    "model", [M.MixturePPCA(3, 1, 2), M.SubspaceMixture(3, 2, max_dimension=1)], ids=["PPCA", "subspace"]
)
def test_a_mixture_finds_its_equal_pairings_by_default(model):
    modes = tmb.sample(model, four_corners(), draws=200, **QUIET).modes()
    axes = [int(mode.mean("mean").abs().sum(0).argmax()) for mode in modes]
    # A log mass of the subspace mixture is good to about one.
    assert sorted(axes) == [0, 1] and math.log(modes[0].weight / modes[1].weight) < 1


def skewed_modes(weight, size=50):
    """Two modes of known weight: products of log-gamma laws of unlike shapes and widths, one of them rotated."""
    shapes, widths = torch.tensor([[2.0], [6.0]], **DOUBLE), torch.tensor([[0.3], [1.0]], **DOUBLE)
    turns = torch.stack([frames(size, size), torch.eye(size, **DOUBLE)])
    centres = torch.tensor([[0.0], [3.0]], **DOUBLE)
    logs = torch.tensor([weight, 1 - weight], **DOUBLE).log()

    def log_prob(m):
        white = ((m.x - centres).unsqueeze(1) @ turns).squeeze(1) / widths
        return (logs + (shapes * white - white.exp() - shapes.lgamma() - widths.log()).sum(1)).logsumexp(0)

    module = Density(log_prob, x=torch.zeros(size, **DOUBLE))
    module.dispersed_starts = lambda count, generator: {"x": centres.expand(2, size) * 1.5}
    return module


@pytest.mark.slow
def test_the_weights_intervals_cover_in_fifty_dimensions():
    covered, errors = [], []
    for seed in range(60):
        weight = (0.5, 0.85, 0.01)[seed % 3]
        modes = tmb.sample(skewed_modes(weight), seed=seed, progress=False).modes()
        mode = min(modes, key=lambda mode: mode.mean("x").mean())
        lower, upper = mode.info["weight_interval"]
        assert 0 <= lower <= mode.weight <= upper <= 1
        covered.append(lower <= weight <= upper)
        errors.append(upper - lower)
    print(
        f"\n{sum(covered)} of {len(covered)} intervals cover; widths {torch.tensor(errors).view(-1, 3).mean(0)}"
    )
    # A true 95% would fail this once in 350 sets of seeds.
    assert sum(covered) >= 52 and max(errors) < 0.4


@pytest.mark.parametrize(("distance", "pilots"), [(0.0, 0), (9.0, 1)])
def test_a_peak_gets_a_pilot_run_only_if_its_chains_stay_apart(distance, pilots, monkeypatch):
    centres = torch.tensor([[0.0], [distance]], **DOUBLE) * torch.eye(60, **DOUBLE)[0]
    module = Density(lambda m: (-(m.x - centres).square().sum(1) / 2).logsumexp(0), x=centres[0] + 0.1)
    peaks, pilot, made = [Peak({"x": centre[None]}, 0.0) for centre in centres], Job.pilot, []
    monkeypatch.setattr(searching, "find_peaks", lambda *_: peaks)
    if not distance:
        # Else the first run would already be seen to visit the second peak.
        monkeypatch.setattr(several_modes, "visits", lambda *_: False)
    monkeypatch.setattr(Job, "pilot", lambda job, draws: made.append(job) or pilot(job, draws))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tmb.InferenceWarning)
        posterior = tmb.sample(module, starts=2, chains=4, **QUIET)
    assert len(made) == pilots and len(posterior.modes()) == 1 + pilots


def test_a_run_that_reaches_both_modes_replaces_one_that_stayed_in_its_own(monkeypatch):
    """The first run stands for one whose chains by chance never crossed."""
    centres, logs = (
        torch.tensor([[0.0, 0.0], [-5.0, 0.0]], **DOUBLE),
        torch.tensor([0.6, 0.4], **DOUBLE).log(),
    )

    def module(count):
        return Density(
            lambda m: (logs - (m.x - centres).square().sum(1) / 2)[:count].logsumexp(0),
            x=torch.zeros(2, **DOUBLE),
        )

    stuck, finish = [several_modes.Outcome(tmb.sample(module(1), starts=1, **QUIET), [])], Job.finish
    monkeypatch.setattr(Job, "finish", lambda job, **given: stuck.pop() if stuck else finish(job, **given))
    posterior = tmb.sample(module(2), **SEARCH | {"starts": 32})
    health, first = posterior.diagnose(), posterior["x"][..., 0]
    assert health.converged and len(posterior.modes()) == 1
    assert abs(first.mean() + 2) < LIMIT * first.std() / health.ess**0.5


def test_bumps_of_one_mode_do_not_use_up_the_runs(monkeypatch):
    monkeypatch.setattr(several_modes, "WEIGHING", dataclasses.replace(several_modes.WEIGHING, most_runs=2))
    monkeypatch.setattr(several_modes, "visits", lambda *_: False)
    bumpy = Density(lambda m: (0.6 * (4 * m.x).cos() - m.x.square() / 8).sum(), x=torch.zeros(1).double())
    further, plain = [], several_modes._sample_further
    monkeypatch.setattr(several_modes, "_sample_further", lambda *given: further.append(0) or plain(*given))
    posterior = tmb.sample(bumpy, starts=32, **QUIET)
    assert len(further) > 1 and posterior.diagnose().converged and len(posterior.modes()) == 1
