"""A default run searches for modes, and is called converged only if nothing is in doubt."""

import itertools
import math
import warnings

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.inference.test_modes import placed
from tests.inference.test_search import gaussians
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, generator, spiked, worst_z
from torchmanifold_bayes.inference.mcmc.driver import several_modes
from torchmanifold_bayes.inference.mcmc.driver.run import Run
from torchmanifold_bayes.inference.modes import climbing
from torchmanifold_bayes.inference.modes.laplace import Mass
from torchmanifold_bayes.inference.modes.weights import weights_of
from torchmanifold_bayes.posterior.symmetries import composed


def missed():
    """The start is in a narrow mode of no weight. It is the higher one."""
    return gaussians([1e-4, 1.0], [0.05, 3.0])


def test_the_default_finds_the_mode_that_the_start_misses():
    posterior, alone = tmb.sample(missed(), **QUIET), tmb.sample(missed(), starts=1, **QUIET)
    assert worst_z(posterior["x"][..., 0], -30.0) < LIMIT and alone["x"].abs().max() < 1
    assert posterior.diagnose().searched and "32 starts" in repr(posterior.summary())
    assert not alone.diagnose().searched and "starts is 1" in alone.diagnose().search


def test_a_search_that_is_not_made_says_why():
    def fussy(m):
        if m.x.abs().max() > 12:
            raise NotImplementedError("too far")
        return -m.x.square().sum() / 2

    declared, short = missed(), {"chains": 2, "warmup": 0, "draws": 8, **QUIET}
    declared.run_defaults = lambda: {"starts": 1}
    runs = {
        "declares one mode": tmb.sample(declared, **QUIET),
        "has one mode": tmb.sample(tmb.models.PPCA(6, 2), spiked(), route="eigenbasis", **short),
        "too short": tmb.sample(missed(), **BRIEF),
        "2,500 unknowns": tmb.sample(Density(lambda m: -m.x.square().sum(), x=torch.zeros(3000)), **short),
        "too far": tmb.sample(Density(fussy, x=torch.zeros(2)), chains=1, warmup=50, draws=1450, **QUIET),
    }
    for words, posterior in runs.items():
        assert words in posterior.diagnose().search and not posterior.diagnose().searched


def wells(*centres):
    centres = torch.tensor(centres, **DOUBLE)
    return Density(lambda m: (-(m.x - centres).square().sum(1) / 2).logsumexp(0), x=centres[0] + 0.1)


def test_mirror_images_count_as_one_unless_starts_are_given():
    mirrored = wells([12.0, 1.0], [-12.0, 1.0], [1.0, 12.0])
    posterior = tmb.sample(mirrored, **QUIET)
    assert posterior.diagnose().converged and worst_z(posterior["x"], torch.tensor([12.0, 1.0])) < LIMIT
    assert len(tmb.sample(mirrored, starts=32, draws=100, **QUIET).modes()) == 3
    assert len(tmb.sample(wells([0.0, 0.0], [-12.0, 0.0]), **QUIET).modes()) == 2


def test_a_frames_undeclared_signs_are_no_modes():
    weights = torch.linspace(1, 0, 5, **DOUBLE).outer(torch.tensor([400.0, 150.0], **DOUBLE))
    module = Density(lambda m: (weights * m.frame.square()).sum(), frame=tmb.stiefel(5, 2, **DOUBLE))
    posterior = tmb.sample(module, **QUIET)
    assert len(posterior.modes()) == 1 and posterior.diagnose().invariant_rhat < 1.01


def test_a_run_does_not_begin_in_the_neck_of_a_funnel():
    def log_prob(m):
        prior = -(m.effects / m.sd).square().sum() / 2 - 12 * m.sd.log() - m.sd.square() / 8
        return prior - (m.effects - torch.linspace(-1.5, 1.5, 12)).square().sum() / 2

    module = Density(log_prob, effects=torch.zeros(12, **DOUBLE), sd=torch.ones((), **DOUBLE))
    tmb.constrain(module, "sd", torch.distributions.constraints.positive)
    posterior = tmb.sample(module, chains=8, warmup=0, draws=200, **QUIET)
    assert posterior.diagnose().searched and posterior["sd"].min() > 1e-4


@pytest.mark.parametrize("stopped_run", [0, 1])
def test_an_interrupted_search_has_not_converged(monkeypatch, stopped_run):
    runs, tick = [], Run._tick

    def interrupting(self, phase, since):
        runs.extend([self] * (self not in runs))
        if len(runs) > stopped_run and self.store.count >= (100 if stopped_run else self.goal) > 0:
            raise KeyboardInterrupt
        tick(self, phase, since)

    monkeypatch.setattr(Run, "_tick", interrupting)
    with pytest.warns(tmb.InferenceWarning, match="before the search had ended"):
        posterior = tmb.sample(gaussians([0.005, 0.995], [1.0, 2.0]), draws=1000, **QUIET)
    assert len(posterior.modes()) == stopped_run + 1 and posterior.modes()[0].diagnose().rhat < 1.01
    assert not posterior.diagnose().converged


def test_a_checkpoint_keeps_its_peaks_from_another_start(tmp_path):
    module, options = gaussians([0.4, 0.6], [1.0, 2.0]), {"draws": 200, "checkpoint": tmp_path, **QUIET}
    first = tmb.sample(module, **options)
    module.x.data.fill_(5.0)
    module.dispersed_starts = lambda count, generator: {"x": torch.zeros(2, 3)}
    again = tmb.sample(module, **options)
    assert len(first.modes()) == 2
    for mode, other in zip(first.modes(), again.modes(), strict=True):
        assert torch.equal(mode["x"], other["x"])


def test_a_mode_is_slight_only_at_its_upper_limit(monkeypatch):
    module = gaussians([0.005, 0.995], [1.0, 2.0])
    assert tmb.sample(module, **QUIET).diagnose().converged
    exact = several_modes.log_masses
    monkeypatch.setattr(
        several_modes, "log_masses", lambda *given: iter([Mass(next(exact(*given)).log, 1.5, True)])
    )
    posterior = tmb.sample(module, **QUIET)
    assert posterior.modes()[1].weight < 0.01 and posterior.modes()[1].info["weight_interval"][1] > 0.2
    assert not posterior.diagnose().converged and posterior.modes()[1].diagnose().converged


def test_the_limits_of_weights_cover_when_the_masses_errors_are_right():
    truth, errors = torch.tensor([0.0, -1.0, -4.0]), torch.tensor([0.3, 1.0, 2.5])
    covered = []
    for logs in truth + errors * torch.randn(1000, 3, generator=generator()):
        _, lower, upper = weights_of(
            [Mass(*pair) for pair in zip(logs.tolist(), errors.tolist(), strict=True)]
        )
        covered.append((lower <= truth.softmax(0)) & (truth.softmax(0) <= upper))
    assert torch.stack(covered).double().mean(0).min() > 0.95 - LIMIT * math.sqrt(0.95 * 0.05 / 1000)


def test_the_optimisers_take_starts():
    highest, narrow = gaussians([1e-3, 1.0], [1.0, 3.0]), missed()
    tmb.fit_map(highest, starts=16, **QUIET)
    narrow.x.data[0] = -30
    narrow.dispersed_starts = lambda count, generator: {"x": torch.tensor([[-30.0, 0, 0], [0.01, 0, 0]])}
    tmb.fit_map(narrow, starts=2, **QUIET)
    assert [highest.x[0].item(), narrow.x[0].item()] == pytest.approx([-30, 0], abs=1e-3)
    for fit in (tmb.fit_laplace, tmb.fit_vi):
        assert fit(missed(), **QUIET).sample(400).mean("x")[0].abs() < 1
        assert fit(missed(), starts=16, **QUIET).sample(400).mean("x")[0] == pytest.approx(-30, abs=1)
    with pytest.warns(tmb.InferenceWarning, match="1 more peaks"):
        tmb.fit_laplace(gaussians([0.5, 0.5], [1.0, 3.0]), starts=16, **QUIET)
    with pytest.raises(ValueError, match="starts cannot be combined with batch_size"):
        tmb.fit_map(tmb.models.PPCA(6, 2), spiked(), starts=4, batch_size=10, **QUIET)


def test_a_guide_with_too_light_tails_warns():
    start = torch.zeros(30, **DOUBLE)
    with pytest.warns(tmb.InferenceWarning, match="pareto_k is"):
        tmb.fit_laplace(Density(lambda m: -16 * m.x.square().sum().log1p(), x=start), **QUIET)
    walk = Density(lambda m: -m.x.diff(n=2).square().sum() - m.x.square().sum() / 1e3, x=start)
    with pytest.warns(tmb.InferenceWarning, match="pareto_k is"):
        tmb.fit_vi(walk, guide="mean_field", **QUIET)


def normal_draws(*shape):
    return torch.randn(*shape, generator=generator(), **DOUBLE)


def test_the_log_density_is_judged():
    draws, log_prob = {"x": normal_draws(4, 1000, 3)}, normal_draws(4, 1000)
    assert tmb.Posterior(draws, {"log_prob": log_prob}).diagnose().converged
    health = tmb.Posterior(draws, {"log_prob": log_prob + torch.tensor([[0.5], [0], [0], [0]])}).diagnose()
    assert not health.converged and "R-hat of the log density" in health.problems[0]


def test_a_tail_that_comes_in_clumps_is_judged():
    draws = normal_draws(4, 1000)
    for chain, start in itertools.product(draws, (0, 500)):
        half = chain[start : start + 500]
        is_high = half > half.quantile(0.95)
        half.copy_(torch.cat([half[~is_high][:200], half[is_high], half[~is_high][200:]]))
    health = tmb.Posterior({"x": draws}).diagnose()
    assert health.rhat < 1.01 and health.ess > 400 > health.tail_ess and not health.converged
    assert "tails of x" in health.problems[0]


def test_a_chain_that_stood_still_far_out_is_noticed():
    draws = normal_draws(8, 2000, 4)
    draws[3, 700:740] = torch.tensor([0.0, 15.0, 0.0, 0.0])
    health = tmb.Posterior({"x": draws}).diagnose()
    assert health.rhat < 1.01 and min(health.ess, health.tail_ess) > 400 and not health.converged
    assert "Chain 3 stood still in x for 40 draws" in health.problems[0]
    assert tmb.Posterior({"x": normal_draws(8, 500, 4).repeat_interleave(4, 1)}).diagnose().stall == 0


@torch.no_grad()
def test_seven_chains_of_eight_are_restarted():
    position = normal_draws(8, 3)
    position[5, 0] -= 30
    sampler = placed(gaussians([1e-100, 1.0], [1.0, 1.0]), [position])
    sampler.restart_stragglers(0)
    assert [restart["donor"] for restart in sampler.restarts] == [5] * 7


def test_the_others_follow_a_chain_that_finds_a_far_better_mode_after_warm_up(monkeypatch):
    tick = Run._tick

    def moving(self, phase, since):
        if phase == "warmup" and self.iteration == self.warmup and not self.discarded:
            position = self.sampler.state.position[0].clone()
            position[2] = torch.tensor([-30.0, 0.0, 0.0])
            self.sampler.state = self.sampler.system.at([position])
        tick(self, phase, since)

    monkeypatch.setattr(Run, "_tick", moving)
    posterior = tmb.sample(gaussians([1e-100, 1.0], [1.0, 0.7]), starts=1, **QUIET)
    assert posterior.diagnose().converged and len(posterior.info["restarts"]) == posterior.chains - 1
    assert worst_z((posterior["x"][..., 0] + 30).square(), 0.49) < LIMIT


@pytest.mark.parametrize("features", [lambda v: v["frame"].mT, lambda v: v["size"].unsqueeze(-1)])
@pytest.mark.parametrize("order", [1, -1])
def test_symmetries_compose_in_any_order(order, features):
    axes = torch.tensor([[1.0, 1.0, 0.0], [1.0, -1.0, 0.0], [0.0, 0.0, 2**0.5]], **DOUBLE) / 2**0.5
    scatter = axes @ torch.diag(torch.tensor([16.0, 4.0, 1.0], **DOUBLE)) @ axes.T

    def log_prob(m):
        # Gamma works in float32 here, which is no reason to doubt the symmetry.
        prior = torch.distributions.Gamma(2.0, 0.1).log_prob(m.size.exp()).sum()
        return prior - 100 * ((m.frame * (scatter @ m.frame)).sum(0) / m.size.exp() + m.size).sum()

    module = Density(log_prob, frame=tmb.stiefel(3, 3, **DOUBLE), size=torch.zeros(3, **DOUBLE))
    module.symmetries = lambda: [
        tmb.ColumnSigns("frame"),
        tmb.Labels({"frame": 1, "size": 0}, features=features),
    ][::order]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tmb.sample(module, starts=1, **QUIET).diagnose().converged


def test_signs_that_share_a_matrix_compose():
    later, earlier = tmb.ColumnSigns("b", "c"), tmb.ColumnSigns("a", "b")
    assert composed([later, earlier]) == composed([earlier, later]) == [earlier, later]


def test_chains_that_never_moved_have_not_converged():
    health = tmb.Posterior({"x": torch.ones(4, 500)}, {"acceptance": torch.zeros(4, 500)}).diagnose()
    assert not health.converged and "have not moved" in health.problems[0]


def test_a_height_that_is_only_rounding_error_hides_no_peak(monkeypatch):
    def density(m):
        """Two wells. Past 20, a term that is zero in exact arithmetic is up to 1e5 either way."""
        wells = torch.logaddexp(-(m.x - 5).square() * 2, -(m.x + 5).square() * 2 - 100)
        big = 1e18 * m.x
        return wells + ((big / 3 + big / 7) - big * (10 / 21)) * 100 * (m.x > 20)

    def mean():
        module = Density(density, x=torch.tensor(-5.0, dtype=torch.float64))
        starts = torch.tensor([-5.0, 4.0, *range(21, 35)], dtype=torch.float64) * 1.01
        module.dispersed_starts = lambda *data, count, generator: {"x": starts}
        tmb.fit_map(module, starts=16, seed=0, progress=False)
        return float(module.x.detach())

    assert mean() == pytest.approx(5, abs=0.01)
    monkeypatch.setattr(climbing, "_is_rounding", lambda *given: False)
    assert mean() > 20


def test_the_direction_of_a_climb_is_that_of_bfgs():
    size, count = 14, climbing.CLIMBING.memory
    root = torch.randn(size, size, **DOUBLE)
    moves = torch.randn(count + 5, 1, 1, size, **DOUBLE)
    changes = moves @ (root @ root.mT + torch.eye(size))
    memory, inverse = climbing._Memory(moves[0, 0]), 0.3 * torch.eye(size, **DOUBLE)
    for index, (move, change) in enumerate(zip(moves, changes, strict=True)):
        bend, is_kept = move @ change.mT, index != 7
        memory.add(move, change, bend, torch.tensor(is_kept))
        if index >= 5 and is_kept:
            turn = torch.eye(size) - change.mT @ move / bend
            inverse = turn.mT @ inverse @ turn + move.mT @ move / bend
    slope = torch.randn(1, 1, size, **DOUBLE)
    torch.testing.assert_close(memory.direction(slope, torch.tensor(0.3, **DOUBLE)), slope @ inverse)


@pytest.mark.parametrize("is_made_inside", [False, True])
def test_inference_mode_changes_no_fit(is_made_inside):
    def fits(is_on):
        with torch.inference_mode(is_on and is_made_inside):
            model, X = tmb.models.PPCA(6, 1), spiked()
        with torch.inference_mode(is_on):
            drawn = (
                tmb.sample(model, X, route="general", **BRIEF),
                tmb.fit_laplace(model, X, **QUIET).sample(4, seed=0),
            )
        return [each["noise"] for each in drawn]

    torch.testing.assert_close(fits(True), fits(False))
