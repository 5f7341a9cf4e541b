"""The horseshoe's sweep, against importance sampling from the prior and against HMC in torch."""

import functools
import itertools

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.support import BRIEF, LIMIT, QUIET, frames, generator, importance_mean, spiked, with_holes, worst_z
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.priors.angle_labels import ColumnLabels
from torchmanifold_bayes.models.sweeps import angle_tuning
from torchmanifold_bayes.models.sweeps.sparse_angles import AngleSweep
from torchmanifold_bayes.parameters.constrain import stored_tensor

pytestmark = pytest.mark.usefixtures("compiled")


def model(rank=2):
    return M.SparsePCA(4, rank, scale=0.1, priors={"scales": D.HalfNormal(1.5), "noise": D.HalfNormal(1.0)})


def table(gaps):
    """Its spectrum is mild, so that many draws from the prior fit it."""
    rows = frames(7, 4) - frames(7, 4).mean(0)
    X = tmb.geometry.polar(rows) * torch.tensor([4.5, 3.0, 2.3, 2.3]) @ frames(4, 4, seed=1)
    X[[0, 3, 4][: 3 * gaps], [1, 1, 2][: 3 * gaps]] = torch.nan
    return X


def features(values):
    """Functions that the columns' order leaves alone."""
    weights = values["loadings"] * values["scales"].unsqueeze(-2)
    numbers = torch.stack([values[name].log() for name in ("noise", "global_scale", "slab_variance")], -1)
    spans = values["loadings"].square().sum(-1), values["loadings"].abs().sum(-1)
    return torch.cat([(weights @ weights.mT).flatten(-2).asinh(), *spans, numbers, values["mean"].cos()], -1)


@functools.cache
def by_importance(gaps, rank):
    X, prior = table(gaps), M.sample_prior(model(rank), table(gaps), draws=200_000, seed=1)
    values = {name: value[0] for name, value in prior.items()}
    weights = values["loadings"] * values["scales"].unsqueeze(1)
    covariance = weights @ weights.mT + values["noise"][:, None, None].square() * torch.eye(4)
    covariance += 1e-9 * torch.eye(4)
    torch.manual_seed(1)
    proposal = D.MultivariateNormal(X.nanmean(0), 2 * covariance / len(X), validate_args=False)
    values["mean"] = mean = proposal.sample()
    log_weights = prior.module._mean_prior().log_prob(mean).sum(1) - proposal.log_prob(mean)
    for row, seen in zip(X, ~X.isnan(), strict=True):
        law = D.MultivariateNormal(mean[:, seen], covariance[:, seen][..., seen], validate_args=False)
        log_weights += law.log_prob(row[seen])
    assert 1 / log_weights.softmax(0).square().sum() > 1000
    return importance_mean(features(values), log_weights)


def error_of(gaps, rank=2):
    posterior = tmb.sample(model(rank), table(gaps), draws=400 if gaps else 2500, **QUIET)
    assert posterior.info["method"] == "ExactSweep()"
    return worst_z(features(posterior), *by_importance(gaps, rank))


@pytest.mark.parametrize(("gaps", "rank"), [(False, 2), (True, 2), (False, 3)])
def test_the_sweep_matches_importance_sampling(gaps, rank):
    assert error_of(gaps, rank) < LIMIT


@pytest.mark.parametrize(
    "change",
    [
        lambda sweep: {"constants": sweep.constants._replace(rows=sweep.rows + 1)},
        lambda sweep: {
            "shrinkage": sweep.shrinkage._replace(concentration=sweep.shrinkage.concentration + 1)
        },
        lambda sweep: {"grid": sweep.grid * torch.stack([torch.ones(12), sweep.grid[0] ** 0.3])},
    ],
)
def test_a_wrong_term_shows(change, monkeypatch):
    build = AngleSweep.__init__

    def changed(self, *arguments):
        build(self, *arguments)
        vars(self).update(change(self))

    monkeypatch.setattr(AngleSweep, "__init__", changed)
    assert error_of(False) > LIMIT


@pytest.mark.parametrize("gaps", [False, True])
def test_the_reported_density_is_the_modules_own(gaps, monkeypatch):
    monkeypatch.setattr(M.SparsePCA, "symmetries", lambda _: [])
    X = table(gaps)
    posterior = tmb.sample(model(), X, **BRIEF)
    torch.testing.assert_close(posterior.stats["log_prob"], posterior.apply(lambda m: m.log_prob(X)))


def test_fixed_parameters_stay_and_other_priors_go_to_hmc():
    fixed, X = model(), spiked(30, 4)
    for name in ("noise", "global_scale", "slab_variance"):
        stored_tensor(fixed, name).requires_grad_(False)
    swept, moved = (
        tmb.sample(fixed, X, kernel=kernel, chains=8, draws=500, **QUIET)
        for kernel in (None, tmb.kernels.GeodesicHMC())
    )
    assert swept.info["method"] == "ExactSweep()" and "noise" not in swept
    totals = [p["scales"].square().sum(-1).log() for p in (swept, moved)]
    assert worst_z(totals[0] - totals[1], 0.0) < LIMIT
    other = M.SparsePCA(4, 2, priors={"global_scale": D.LogNormal(-2.0, 0.3)})
    assert tmb.sample(other, with_holes(X), **BRIEF).info["method"].startswith("GeodesicHMC")


def test_relabelling_undoes_a_change_of_places_and_keeps_the_covariance():
    posterior = tmb.sample(M.SparsePCA(8, 2), spiked(200, 8, (6.0, 3.0)), **BRIEF)
    module, values = posterior.module, {name: posterior[name].clone() for name in ColumnLabels.names}
    angles = tmb.geometry.frame_to_givens(
        posterior["loadings"][1, :4, module.order].flip(-1), half_range=True
    )
    values["stretched"][1, :4] = module.frame_prior.stretched(angles, values["global_scale"][1, :4, None])
    values["scales"][1, :4] = values["scales"][1, :4].flip(-1)
    ColumnLabels(module).align(values)
    torch.testing.assert_close(values, {name: posterior[name] for name in values})


def two_rotations(dtype):
    """Two columns on separate halves of the features, so correlated that their sum and difference fit about as well."""
    loadings, scores, noise = (
        torch.randn(shape, generator=generator(seed), dtype=dtype)
        for seed, shape in enumerate([(80, 2), (250, 2), (250, 80)], 3)
    )
    halves = tmb.geometry.polar(torch.block_diag(*[torch.ones(40, 1)] * 2) * loadings)
    scores = tmb.geometry.polar(scores) * 250**0.5 @ scores.new_tensor([[1.0, 0.32], [0.32, 1.0]])
    return 2 * scores @ halves.T + noise


def is_split(X, **options):
    """From varimax, in whose chart the two rotations have like mass, and with no search to help the sweep."""
    model = M.SparsePCA(80, 2)
    model.is_as_released = True
    posterior = tmb.sample(model, X, starts=1, **options, **QUIET)
    return (posterior["loadings"][..., :40, 0].square().sum(-1) - 0.5).abs() > 0.35


def test_chains_move_often_between_two_sparse_rotations():
    """Moves come in bursts, about one in 13 draws, so a short run may have none."""
    split = is_split(two_rotations(torch.float32), draws=1200)
    assert 0.05 < split.double().mean() < 0.95
    assert (split[:, 1:] != split[:, :-1]).sum(1).min() > 40


def test_warm_up_leaves_a_starting_rotation_of_little_mass():
    assert is_split(two_rotations(torch.float64), draws=50).double().mean() < 0.05


@pytest.mark.slow
def test_jumps_weigh_two_rotations_as_slices_alone_do(monkeypatch):
    X, start = two_rotations(torch.float32), angle_tuning.AngleTuner.start

    def without_jumps(self, *state):
        chains, tuning, seen = start(self, *state)
        return chains, tuning._replace(jumps=0 * tuning.jumps), seen

    jumping = is_split(X, draws=2000)
    monkeypatch.setattr(angle_tuning.AngleTuner, "start", without_jumps)
    monkeypatch.setattr(angle_tuning.AngleTuner, "adapt", lambda *_: None)
    sliced = is_split(X, warmup=300, draws=2000, thin=3)
    assert worst_z((jumping.double() - sliced.double()).unsqueeze(2), 0.0) < LIMIT


def test_exchanges_are_offered_along_paths_of_low_barriers_only():
    lowest = torch.full((4, 4), 100.0)
    lowest[0, 3] = lowest[1, 3] = 3.0
    assert angle_tuning.exchangeable(lowest).triu(1).nonzero().tolist() == [[0, 1], [0, 3], [1, 3]]


@pytest.mark.parametrize(("swapped_after", "orders"), [(3, 1), (5, 2)])
def test_the_first_stage_ends_in_one_order_which_distinct_columns_then_keep(
    swapped_after, orders, monkeypatch
):
    adapt, iterations = AngleSweep.adapt, itertools.count(1)

    def swapping_one_chain(self, state, ends_stage):
        tangents, deviations, *_ = state
        if next(iterations) == swapped_after:
            frame = tmb.geometry.givens_to_frame(2 * tangents[1].atan(), 8, 2).flip(1)
            tangents[1] = (tmb.geometry.frame_to_givens(frame, half_range=True) / 2).tan()
            deviations[1, :2] = deviations[1, :2].flip(0)
        adapt(self, state, ends_stage)

    monkeypatch.setattr(AngleSweep, "adapt", swapping_one_chain)
    monkeypatch.setattr(M.SparsePCA, "symmetries", lambda _: [])
    posterior = tmb.sample(M.SparsePCA(8, 2), spiked(400, 8, (9.0, 3.0)), warmup=30, draws=20, **QUIET)
    assert len(posterior["scales"].argmax(2).unique()) == orders


def test_a_strong_column_that_the_start_shares_among_all_is_swept_first(monkeypatch):
    monkeypatch.setattr(M.SparsePCA, "symmetries", lambda _: [])
    waves = (torch.linspace(0, torch.pi, 30).unsqueeze(1) * torch.arange(3)).cos()
    scores = torch.randn(200, 3, generator=generator(6)) * torch.tensor([20.0, 2.0, 1.0])
    X = scores @ tmb.geometry.polar(waves).T + 0.1 * torch.randn(200, 30, generator=generator(7))
    assert (tmb.sample(M.SparsePCA(30, 3), X, draws=20, **QUIET)["scales"].argmax(2) == 0).all()
