"""Networks, hidden Markov models and the Karhunen-Loève expansion."""

import itertools

import pytest
import torch

import torchmanifold_bayes as tmb
from benchmarks.cases import Case
from tests.support import (
    BRIEF,
    DOUBLE,
    LIMIT,
    QUIET,
    frames,
    generator,
    importance_mean,
    independent_z,
    set_values,
    spiked,
    with_holes,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.likelihoods import markov


def test_the_recursions_match_enumeration():
    model = M.SubspaceHMM(3, 1, 3).double()
    set_values(
        model,
        mean=torch.randn(3, 3),
        initial=[0.5, 0.3, 0.2],
        transition=torch.randn(3, 3).double().softmax(-1),
    )
    X, sequences = model.simulate(6, seed=0), torch.tensor([0, 0, 0, 0, 1, 1])
    covariance = torch.diag(torch.tensor([5.0, 1, 1], **DOUBLE))
    emission = torch.distributions.MultivariateNormal(model.mean, covariance).log_prob(X[:, None])
    paths = torch.tensor(list(itertools.product(range(3), repeat=6)))
    moves = model.transition[paths[:, :-1], paths[:, 1:]].log()[:, [0, 1, 2, 4]].sum(1)
    joint = emission[range(6), paths].sum(1) + moves + model.initial[paths[:, [0, 4]]].log().sum(1)
    torch.testing.assert_close(model.log_likelihood(X, sequences).sum(), joint.logsumexp(0))
    torch.testing.assert_close(
        model.batched_density(X, sequences).log_prob(model.batched_values())[0] - model.log_prior(),
        joint.logsumexp(0),
    )
    marginals = (joint.softmax(0)[:, None, None] * torch.nn.functional.one_hot(paths)).sum(0)
    torch.testing.assert_close(model.state_probabilities(X, sequences), marginals)
    assert torch.equal(model.most_likely_path(X, sequences), paths[joint.argmax()])


def test_a_long_series_of_unmistakable_states_does_not_underflow():
    emission = -900.0 * torch.rand(1, 3001, 3, generator=generator(), **DOUBLE)
    emission = emission - emission.amax(2, keepdim=True)
    transition = (9 * torch.randn(1, 3, 3, generator=generator(1), **DOUBLE)).softmax(2)
    initial, starts = transition[:, 0], torch.arange(3001) % 1700 == 0
    torch.testing.assert_close(
        markov.scaled_evidence(initial, transition, emission.exp().mT, starts),
        markov.filtered(markov.step_matrices(initial.log(), transition.log(), emission, starts))[
            :, -1
        ].logsumexp(1),
    )


def test_simulated_states_follow_the_transition_matrix():
    model = set_values(M.SubspaceHMM(3, 1, 2), transition=[[0.9, 0.1], [0.3, 0.7]])
    states = model.simulate(5000, seed=0, return_states=True)[1]
    assert (
        independent_z(states[1:][states[:-1] == 0], 0.1) < LIMIT
        and independent_z(states[1:][states[:-1] == 1], 0.7) < LIMIT
    )


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [True, False])
def test_the_protein_reference_posterior_in_every_chain(built_in, data_folder):
    case = Case.named("protein", data_folder)
    module, data = (case.model, (case.data,)) if built_in else case.user_module()
    posterior = tmb.sample(module, *data, draws=400, **QUIET)
    reference = torch.tensor([124.4, 86.1, -98.8])
    assert (
        worst_z(posterior["eigenvalues"], reference, 0.15) < LIMIT
        and worst_z(posterior["intercept"], -2.563, 0.001) < LIMIT
    )
    assert (posterior["eigenvalues"].mean(1) - reference).abs().max() < 3 and (
        posterior["eigenvalues"].std((0, 1)) - 5.4
    ).abs().max() < 0.7


def test_networks_must_be_symmetric():
    with pytest.raises(ValueError, match="symmetric"):
        M.NetworkEigenmodel(4, 1).log_prob(torch.ones(4, 4).triu())


@pytest.mark.parametrize("options", [{}, {"smoothness": 0.3}, {"known": torch.ones(4, 1)}], ids=str)
def test_kle_gibbs_matches_importance_sampling(options):
    """The noise is integrated out by hand, from the paper's formulas."""
    X = spiked(3, 4, (2.0,))
    posterior = tmb.sample(
        M.KarhunenLoeve(4, 2, noise_prior=(4.0, 4.0), **options), X, chains=32, draws=150, **QUIET
    )
    modes = frames(200_000, 4, 2)
    if "known" in options:
        modes = tmb.geometry.orthonormalize(
            torch.cat([torch.ones(200_000, 4, 1), torch.randn(200_000, 4, 1)], -1).double()
        )
    centred = X - X.mean(0)
    outside = (
        centred.square().sum()
        - (centred @ modes).square().sum((1, 2))
        + 3 * options.get("smoothness", 0) * modes.diff(dim=1).square().sum((1, 2))
    )
    shape, rate = 4 + 3 * 2 / 2, 4 + outside / 2
    expected = importance_mean(
        torch.cat([modes.square().sum(-1), (shape / rate)[:, None]], 1), -shape * rate.log()
    )
    assert (
        worst_z(
            torch.cat([posterior["modes"].square().sum(-1), posterior["noise"][..., None] ** -2], -1),
            *expected,
        )
        < LIMIT
    )


@pytest.mark.parametrize("kernel", [None, tmb.kernels.Gibbs()], ids=repr)
def test_kle_with_gaps_matches_importance_sampling(kernel):
    X = spiked(6, 4, (2.0,))
    X[0, 1] = X[1, 1] = X[2, :2] = torch.nan
    model = M.KarhunenLoeve(4, 2, noise_prior=(4.0, 4.0), smoothness=0.2)
    posterior = tmb.sample(model, X, kernel=kernel, chains=32, draws=150, **QUIET)
    assert posterior.info["method"].startswith("Gibbs" if kernel else "GeodesicHMC")
    torch.manual_seed(0)
    modes, precision = frames(100_000, 4, 2), torch.distributions.Gamma(4.0, 4.0).sample((100_000,)).double()
    centred, filled = (rows - posterior.module.center for rows in (X, posterior.module.realisations))
    outside = centred[3:].square().sum() - (centred[3:] @ modes).square().sum((1, 2))
    log_weights = 3 * precision.log() - precision / 2 * (
        outside + 1.2 * modes.diff(dim=1).square().sum((1, 2))
    )
    projector = modes @ modes.mT
    covariance = projector @ (filled.T @ filled / 5) @ projector + torch.eye(4) / precision[:, None, None]
    for row, seen in zip(centred[:3], ~X[:3].isnan(), strict=True):
        law = torch.distributions.MultivariateNormal(
            0 * row[seen], covariance[:, seen][..., seen], validate_args=False
        )
        log_weights += law.log_prob(row[seen])
    expected = importance_mean(torch.cat([modes.square().sum(-1), precision[:, None]], 1), log_weights)
    found = torch.cat([posterior["modes"].square().sum(-1), posterior["noise"][..., None] ** -2], -1)
    assert worst_z(found, *expected) < LIMIT


def brownian(rows, seed):
    """Paths, and their first three modes."""
    times = torch.arange(1, 41, dtype=torch.float64)
    paths = torch.randn(rows, 40, generator=generator(seed), dtype=torch.float64).cumsum(1)
    return paths, torch.linalg.eigh(times.minimum(times[:, None]))[1][:, -3:].flip(1)


@pytest.mark.parametrize(
    "options",
    [{"ordered": True}, {"correlated": True}, {"ordered": True, "correlated": True, "smoothness": 0.01}],
    ids=str,
)
def test_every_kle_takes_gaps(options):
    paths, truth = brownian(150, 0)
    X = with_holes(paths, 0.3)
    posterior = tmb.sample(M.KarhunenLoeve(40, 3, **options), X, **BRIEF)
    assert tmb.geometry.projection_distance(posterior.subspace("modes").mean, truth) < 0.4
    assert (posterior.expect(lambda m: m.impute(X)) - paths)[X.isnan()].std() < 0.35 * paths.std()
    assert (
        posterior.expect(lambda m: m(X)).isfinite().all()
        and M.KarhunenLoeve.paths(posterior, 20).isfinite().all()
    )
    assert M.KarhunenLoeve.rank_for_energy(X, 0.85) == M.KarhunenLoeve.rank_for_energy(paths, 0.85)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "missing"), [(25, 0.0), (250, 0.0), (60, 0.2)])
def test_with_correlated_residuals_the_balls_cover_brownian_modes(rows, missing):
    def coverage(sets, **options):
        hits = 0
        for seed in range(sets):
            paths, truth = brownian(rows, seed)
            model, X = M.KarhunenLoeve(40, 3, **options), with_holes(paths, missing, seed=sets + seed)
            ball = tmb.sample(
                model, X, chains=50, warmup=0, draws=4, seed=2 * sets + seed, progress=False
            ).subspace("modes")
            hits += bool(tmb.geometry.projection_distance(ball.mean, truth) <= ball.radius)
        return hits / sets

    found, papers = coverage(400, correlated=True), coverage(20, ordered=True)
    print(
        f"\n{rows} paths, {missing:.0%} missing: {found:.3f} covered, and {papers:.2f} by the paper's model"
    )
    assert 0.85 <= found <= 0.95 and papers < 0.7


def test_added_modes_have_the_law_of_a_longer_ordered_fit():
    X, options = spiked(5, 4, (2.0, 1.0)), {"chains": 16, "draws": 150, **QUIET}
    short, long = (
        tmb.sample(M.KarhunenLoeve(4, rank, ordered=True, noise=1.5), X, **options) for rank in (1, 2)
    )
    added, squares = M.KarhunenLoeve.add_modes(short, 1, seed=0), long["modes"].square()
    torch.testing.assert_close(added["modes"][..., :1].abs(), short["modes"].abs())
    assert worst_z(added["modes"].square(), squares.mean((0, 1)), squares.std((0, 1)) / 2400**0.5) < LIMIT
    assert added.expect(lambda m: m(X)).shape == (5, 2)


@pytest.mark.parametrize("coefficients", ["gaussian", "kde"])
def test_random_expansions_reproduce_the_fields_variance(coefficients):
    X = spiked(200, 8, (30.0, 20.0))
    assert M.KarhunenLoeve.rank_for_energy(X, 0.95) == 2
    posterior = tmb.sample(M.KarhunenLoeve(8, 2), X, draws=50, **QUIET)
    paths = M.KarhunenLoeve.paths(posterior, 8000, coefficients=coefficients, residual=True, seed=0)
    assert independent_z((paths - X.mean(0)).square(), X.var(0)) < LIMIT
    upper = M.KarhunenLoeve.bands(posterior, 0.8, seed=0)[1]
    assert (M.KarhunenLoeve.exceedance(posterior, upper, seed=1) - 0.1).abs().max() < 0.04
