"""The weights of a subspace mixture's modes, and jumps between them, against quadrature and long chains."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Gamma, MultivariateNormal, Normal
from torch.nn.functional import one_hot

import torchmanifold_bayes as tmb
from tests.support import LIMIT, generator, worst_z
from torchmanifold_bayes import models as M
from torchmanifold_bayes import native
from torchmanifold_bayes.models.starts.regrouping import shifted_borders
from torchmanifold_bayes.models.sweeps import mixture_joining, mixture_weights
from torchmanifold_bayes.posterior.diagnostics import statistic

pytestmark = pytest.mark.skipif(not native.serves(torch.zeros(1)), reason="the annealing is compiled")

PRIORS = {"mean": Normal(0.0, 3.0), "noise": Gamma(2.0, 1.0)}


def round_log_marginal(rows):
    """Of a component with no axes: its mean in closed form, and its precision on a grid."""
    logs = torch.linspace(-6, 5, 300, dtype=torch.float64)
    covariance = torch.eye(len(rows)) * (-logs).exp()[:, None, None] + 9.0
    law = MultivariateNormal(rows.new_zeros(len(rows)), covariance)
    terms = law.log_prob(rows.mT.unsqueeze(1)).sum(0) + PRIORS["noise"].log_prob(logs.exp()) + logs
    return terms.logsumexp(0) + (logs[1] - logs[0]).log()


def test_two_ways_to_pair_three_clusters_get_their_exact_weights():
    """The middle cluster joins the left or the right one. No row is in doubt, so each mode is one labelling."""
    sizes, centres = [60, 20, 50], [-4.0, 0.0, 4.1]
    X = 0.3 * torch.randn(sum(sizes), 12, generator=generator(), dtype=torch.float64)
    X += torch.tensor(centres).repeat_interleave(torch.tensor(sizes)).unsqueeze(1)
    model = M.SubspaceMixture(12, 2, dimensions=[0, 0], priors=PRIORS).double()
    modes, exact = [], []
    for cut in (60, 80):
        labels = (torch.arange(len(X)) >= cut).long()
        fit = tmb.sample(model, X, labels, chains=4, warmup=20, draws=50, seed=0, progress=False)
        modes.append({name: fit[name].flatten(0, 1) for name in fit if name != "sd"})
        exact.append(
            sum(round_log_marginal(part) + math.lgamma(1 + len(part)) for part in (X[:cut], X[cut:]))
        )
    model.prepare(X, fitting=True)
    modes[1] = {name: value.flip(1) for name, value in modes[1].items()}
    log, error = model.log_mass_ratio(*modes, X, generator=generator())
    assert error < 0.4
    assert abs(log - (exact[0] - exact[1])) < LIMIT * error


@pytest.fixture(scope="module")
def visited():
    """Eight rows, few enough that the chains try every labelling and every dimension."""
    X = torch.randn(8, 3, generator=generator(), dtype=torch.float64) * torch.tensor([2.5, 1.0, 0.3])
    model = M.SubspaceMixture(3, 2, priors=PRIORS).double()
    fit = tmb.sample(model, X, chains=16, warmup=20, draws=500, starts=1, seed=0, progress=False)
    draws = {name: fit[name].flatten(0, 1) for name in fit if name != "sd"}
    sweep = next(iter(model.conditionals(X).values()))
    # It copies its priors at its first use, and some tests change them.
    sweep.unpacked(draws, generator())
    return sweep, draws, X


def labelling_error(sweep, draws, X):
    """Annealing's odds of two labellings less the chains' own, in standard errors."""
    members = [one_hot((X[:, 0].argsort().argsort() >= cut).long(), 2).mT.double() for cut in (1, 4)]
    odds = mixture_weights._log_odds(sweep, draws)
    chances = [sum((odds * each).sum((1, 2)).exp() for each in (one, one.flip(0))) for one in members]
    spread = (chances[1] / chances[1].mean() - chances[0] / chances[0].mean()).view(16, -1, 1)
    error = float(spread.std() / statistic("ess", spread, method="mean").sqrt())
    starts = [{name: value[:16] for name, value in draws.items()}] * 2
    annealed = mixture_weights.log_joint_ratio(sweep, starts, members, generator())
    return abs(annealed.log - math.log(chances[1].mean() / chances[0].mean())) / math.hypot(
        error, annealed.error
    )


def test_annealing_gives_the_odds_of_two_labellings(visited):
    assert labelling_error(*visited) < LIMIT


def test_those_odds_need_the_prior_of_the_weights(visited, monkeypatch):
    monkeypatch.setattr(visited[0], "prior", visited[0].prior._replace(counts=torch.full((2,), 1e3).double()))
    assert labelling_error(*visited) > LIMIT


def test_one_mode_weighs_as_much_as_itself_whichever_labelling_stands_for_it(visited, monkeypatch):
    sweep, draws, X = visited
    cuts, original = iter((1, 4)), mixture_weights.one_hot

    def only_candidate(labels, count):
        return original((X[:, 0].argsort().argsort() >= next(cuts)).long().unsqueeze(0), count)

    monkeypatch.setattr(mixture_weights, "one_hot", only_candidate)
    mass = mixture_weights.log_mass_ratio(sweep, draws, draws, True, generator())
    assert abs(mass.log) < LIMIT * mass.error < 1


def test_a_table_with_gaps_gets_the_rough_estimate_and_its_error(visited):
    _, draws, X = visited
    X = X.clone()
    X[0, 0] = torch.nan
    log, error = M.SubspaceMixture(3, 2).double().log_mass_ratio(draws, draws, X, generator=generator())
    assert log == 0 and error > 2


def share_with_the_left():
    """Whether four rows between two clusters are with the left one in each draw, and the exact chance of that."""
    side = 0.3 * torch.randn(24, 12, generator=generator(), dtype=torch.float64) - 4
    middle = 0.3 * torch.randn(4, 12, generator=generator(), dtype=torch.float64)
    X = torch.cat([side, middle - middle.mean(0) + 0.01, -side])
    masses = [sum(round_log_marginal(part) for part in (X[:cut], X[cut:])) for cut in (28, 24)]
    model = M.SubspaceMixture(12, 2, dimensions=[0, 0], priors=PRIORS).double()
    fit = tmb.sample(model, X, draws=400, seed=0, progress=False)
    assert len(fit.modes()) == 1
    is_left = fit["mean"].mean(-1) < 0
    wider = fit["noise"].argmax(-1, keepdim=True)
    return is_left.gather(-1, wider)[..., 0], float((masses[0] - masses[1]).sigmoid())


@pytest.mark.slow
def test_jumps_visit_two_groupings_by_their_exact_weights():
    draws, exact = share_with_the_left()
    assert 0.05 < exact < 0.4 and worst_z(draws, exact) < LIMIT


def jumping_error(visited, monkeypatch, count=1.0):
    """Of chains that mostly move by jumps, beside plain ones, in standard errors. Jumps see this prior of the weights."""
    from torchmanifold_bayes.models.sweeps import compiled_mixture
    from torchmanifold_bayes.native.sweeps.mixture_jumps import Jumps

    sweep, draws, X = visited
    order, random = X[:, 0].argsort().argsort(), generator()
    values = sweep({name: value[::500] for name, value in draws.items()}, random)
    # Shares that are sharp in one grouping and vague in the next make the labels' probabilities matter.
    groupings = (1, 0.03), (4, 0.4), (7, 0.03), (4, 0.15)
    right = torch.stack([torch.where(order >= cut, 1 - doubt, doubt) for cut, doubt in groupings]).double()
    jumps = Jumps(sweep.sweeper, torch.stack([1 - right, right], 1).numpy(), [0, 0, 1, 0])
    allowed, (means, others, *rest), groupings = jumps.constants
    jumps.constants = (allowed, (means, others * [1, 1, count], *rest), groupings)
    jumps.rates = np.array([[0.0, 0.0], [0.8, 0.2], [0.3, 0.7], [0.7, 0.2]])

    # Sweeps would soon undo what a wrong jump did, so there are ten rounds to each.
    def ten_rounds(*chain):
        run = Jumps.for_chain(jumps, *chain)
        return lambda stop: [run(stop) for _ in range(10)]

    jumps.for_chain = ten_rounds
    monkeypatch.setattr(sweep, "jumps", jumps)
    monkeypatch.setattr(compiled_mixture, "_MOST_SWEEPS", 1)

    def features(each):
        return torch.stack(
            [each["dimensions"].sum(-1), each["noise"].log().sum(-1), each["weights"].amin(-1)], -1
        )

    jumping = torch.stack([features(values := sweep(values, random)) for _ in range(400)], 1)
    plain = features(draws).view(16, -1, 3)
    errors = sum(each.var((0, 1)) / statistic("ess", each, method="mean") for each in (jumping, plain)).sqrt()
    return ((jumping.mean((0, 1)) - plain.mean((0, 1))).abs() / errors).max()


@pytest.mark.slow
def test_jumps_with_free_dimensions_keep_the_posterior(visited, monkeypatch):
    assert jumping_error(visited, monkeypatch) < LIMIT


@pytest.mark.slow
def test_that_needs_the_prior_of_the_weights(visited, monkeypatch):
    assert jumping_error(visited, monkeypatch, count=3.0) > LIMIT


def test_modes_are_joined_to_their_nearest_and_copies_are_told():
    labels = (torch.arange(200) >= torch.tensor([20, 60, 30, 31, 190]).unsqueeze(1)).long()
    assert mixture_joining._tree(labels) == ([0, 2, 1], [0, 0, 1], {3: 1})


def test_the_balance_of_two_ways_is_their_ratio_of_masses():
    """Crooks' relation makes Gaussian log odds fall short of that ratio by half their variance."""
    noise = torch.randn(2, 4000, generator=generator(), dtype=torch.float64).numpy()
    log, chance = mixture_joining._balance(-3 - 2 + 2 * noise[0], 3 - 2 + 2 * noise[1])
    assert log == pytest.approx(-3, abs=0.2) and chance == pytest.approx(math.erfc(0.5**0.5), abs=0.03)
    assert mixture_joining._balance(noise[0], np.array([-np.inf, np.nan]))[1] == 0


def test_a_shifted_border_gives_up_the_rows_nearest_to_it():
    right = torch.linspace(-5, 5, 40).sigmoid()
    cuts = shifted_borders(torch.stack([1 - right, right]))[:, 0]
    assert (cuts.diff() <= 0).all()
    assert sorted(cuts.sum(1).tolist()) == pytest.approx([8, 11, 14, 26, 29, 32], abs=1)
