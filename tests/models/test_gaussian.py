import pytest
import torch
from torch.distributions import MultivariateNormal

import torchmanifold_bayes as tmb
from tests.support import (
    BRIEF,
    DOUBLE,
    LIMIT,
    QUIET,
    frames,
    generator,
    independent_z,
    set_values,
    spiked,
    with_holes,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.coordinates.noncentered_rows import NoncenteredRows

NAMES = ("loadings", "scales", "noise")


def known_factor_model():
    model = set_values(
        M.FactorAnalysis(5, 2).double(),
        loadings=frames(5, 2),
        scales=[3, 2],
        noise=torch.linspace(0.5, 2, 5),
        mean=torch.arange(5),
    )
    weights = model.loadings.data * model.scales.data
    return model, weights @ weights.T + torch.diag(model.noise.data.square())


def test_missing_cells_match_the_dense_gaussian():
    model, covariance = known_factor_model()
    row = torch.tensor([[1.0, torch.nan, -2.0, torch.nan, 0.5]], **DOUBLE)
    seen, hidden, mean = [0, 2, 4], [1, 3], model.mean.data
    torch.testing.assert_close(
        model.log_likelihood(row),
        MultivariateNormal(mean[seen], covariance[seen][:, seen]).log_prob(row[:, seen]),
    )
    gain = covariance[hidden][:, seen] @ covariance[seen][:, seen].inverse()
    expected = mean[hidden] + gain @ (row[0, seen] - mean[seen])
    torch.testing.assert_close(model.impute(row)[0, hidden], expected)
    errors = model.impute(row.repeat(20_000, 1), draw=True, seed=0).detach()[:, hidden] - expected
    assert (
        independent_z(
            errors[:, :, None] * errors[:, None],
            covariance[hidden][:, hidden] - gain @ covariance[seen][:, hidden],
        )
        < LIMIT
    )


def agree(first, second, pick):
    a, b = pick(first), pick(second)
    return worst_z(a, b.mean((0, 1)), b.std((0, 1)) / second.diagnose().ess ** 0.5) < LIMIT


@pytest.mark.parametrize("shape", [(20, 5), (6, 9), (8, 16)])
def test_ppcas_closed_form_gives_the_general_posterior(shape):
    X, model, options = spiked(*shape), M.PPCA(shape[1], 2), {"chains": 32, "draws": 200, **QUIET}
    fast = [tmb.sample(model, X, kernel=kernel, **options) for kernel in (None, tmb.kernels.GeodesicHMC())]

    def pick(p):
        return torch.cat(
            [
                p["scales"],
                p["noise"][..., None],
                p["loadings"][..., 0, :] ** 2,
                (p["mean"] - X.mean(0)).abs(),
            ],
            -1,
        )  # noqa: E731

    general = tmb.sample(model, X, route="general", **options)
    assert all(agree(posterior, general, pick) for posterior in fast)


def test_hmc_takes_short_trajectories_on_a_wide_table():
    """Holding the null space's block still made them over a hundred steps long."""
    X, kernel = spiked(30, 1500, (60.0, 40.0, 39.0)), tmb.kernels.GeodesicHMC()
    posterior = tmb.sample(
        M.PPCA(1500, 3), X, kernel=kernel, chains=8, draws=250, keep=["scales", "noise"], **QUIET
    )
    assert posterior.stats["steps"].float().mean() < 25 and posterior.diagnose().ess > 400


@pytest.mark.parametrize("shape", [(20, 5), (8, 16)])
def test_ppcas_closed_form_gradient(shape):
    model, X = M.PPCA(shape[1], 2).double(), spiked(*shape)
    model.initialize(X)
    density = model.batched_density(X)
    values = density.encode(model.batched_values())
    leaves = [
        (values[name].detach() * (1 + 0.1 * torch.rand(values[name].shape)) + 0.02).requires_grad_()
        for name in NAMES
    ]
    assert torch.autograd.gradcheck(
        lambda *parts: density.differentiable(dict(zip(NAMES, parts, strict=True))), leaves
    )


def test_standardised_coordinates_leave_the_factor_posterior_alone():
    """The two scales are nearly tied, where the change of variables does most."""
    X, options = (
        spiked(30, 6, (3.0, 3.0)) * torch.tensor([1, 1, 1, 1, 1.5, 2]),
        {"chains": 16, "draws": 300, **QUIET},
    )
    runs = [
        tmb.sample(M.FactorAnalysis(6, 2), X, route=route, **options)
        for route in ("marginalized", "standardized+marginalized")
    ]
    assert agree(
        *runs, lambda p: torch.cat([p["scales"], p["scales"].log().diff(), p["loadings"][..., 0] ** 2], -1)
    )


def test_noncentred_rows_are_a_change_of_variables_that_turns_with_the_factors():
    model, source = M.FactorAnalysis(12, 3).double(), generator()
    weights = torch.randn(12, 3, generator=source, **DOUBLE)
    units = torch.cat([torch.ones(6), 10 * 3.0 ** torch.arange(6)]).double()
    frame, scales, _ = torch.linalg.svd(weights * units.unsqueeze(1).sqrt(), full_matrices=False)
    set_values(model, loadings=frame, scales=scales, noise=units)
    rows = NoncenteredRows(model, 20)
    assert len(rows.holds) > 1
    even = torch.randn(4, 12, 3, generator=source, **DOUBLE)
    weights, change = rows.decode(even)
    assert torch.allclose(rows.encode(weights), even)
    turn = torch.linalg.qr(torch.randn(3, 3, generator=source, **DOUBLE)).Q
    assert torch.allclose(rows.decode(even @ turn)[0], weights @ turn)
    moved = lambda flat: rows.decode(flat.view(1, 12, 3))[0].flatten()  # noqa: E731
    exact = torch.stack([torch.autograd.functional.jacobian(moved, e.flatten()).slogdet()[1] for e in even])
    assert torch.allclose(exact, change + 3 * rows.unit.log().sum()) and change.std() > 0.1


def test_a_factor_start_finds_a_tiny_noise_and_a_row_that_the_prior_holds():
    source = generator()
    sd = torch.tensor([0.002, 0.002, 0.002] + [0.5] * 27, **DOUBLE)
    weights, scores = (torch.randn(size, 2, generator=source, **DOUBLE) for size in (30, 200))
    weights[-1] *= 0.05
    X = scores @ weights.T + sd * torch.randn(200, 30, generator=source, **DOUBLE)
    X[:, -1] *= 1e4
    model = M.FactorAnalysis(30, 2).double()
    model.initialize(X)
    assert model.noise[:3].max() < 0.01 and model.scales[0] < 10


def smooth_curves():
    """So nearly free of noise that each factor pins itself to one column, wherever it first does."""
    waves = (torch.linspace(0, torch.pi, 50, **DOUBLE).unsqueeze(1) * torch.arange(8)).cos()
    scores = torch.randn(200, 8, generator=generator(1), **DOUBLE) * 0.15 ** torch.arange(8)
    return scores @ waves.T + 1e-5 * torch.randn(200, 50, generator=generator(2), **DOUBLE)


def test_a_factor_start_gains_by_letting_no_noise_collapse_early(monkeypatch):
    def start_density(model, X):
        model.initialize(X)
        return model.log_prob(X)

    slow = start_density(M.FactorAnalysis(50, 4).double(), smooth_curves())
    monkeypatch.setattr("torchmanifold_bayes.models.starts.factors._FLOOR_FALL", 0.0)
    assert slow > start_density(M.FactorAnalysis(50, 4).double(), smooth_curves()) + 50


@pytest.mark.usefixtures("compiled")
def test_a_density_whose_gradient_cancels_many_digits_is_still_compiled():
    posterior = tmb.sample(M.FactorAnalysis(50, 4), smooth_curves(), **BRIEF)
    assert posterior.info["evaluation"] == "compiled"


@pytest.mark.parametrize("chart", [tmb.Givens(), tmb.Givens(half_range=True), tmb.Polar()], ids=repr)
def test_a_built_in_model_takes_any_chart_and_fixed_parameters(chart):
    plain, charted = (M.PPCA(6, 2).double() for _ in range(2))
    tmb.constrain(charted, "loadings", chart)
    for model in (plain, charted):
        model.parametrizations.noise.original.requires_grad_(False)
        tmb.fit_map(model, spiked(), **QUIET)
    torch.testing.assert_close(charted.loadings.abs(), plain.loadings.data.abs(), atol=1e-4, rtol=0)
    posterior = tmb.sample(charted, spiked(), **BRIEF)
    assert "noise" not in posterior and posterior.expect(lambda m: m.noise) == 1


def test_shrinkage_reports_the_effective_rank():
    ranks = tmb.sample(M.PPCA(12, 4, shrinkage=True), spiked(200, 12), chains=8, draws=150, **QUIET)[
        "effective_rank"
    ]
    assert (ranks == 2).double().mean() > 0.7


def test_cca_correlations_and_prediction_match_dense_algebra():
    model = M.CCA([4, 3], 2, [1, 0]).double()
    set_values(
        model,
        loadings_0=frames(4, 2),
        loadings_1=frames(3, 2, seed=1),
        private_loadings_0=frames(4, 1, seed=2),
        scales_1=[1, 3],
    )
    top = torch.cat([model.loadings_0 * model.scales_0, model.private_loadings_0 * model.private_scales_0], 1)
    weights = torch.cat([top, torch.nn.functional.pad(model.loadings_1 * model.scales_1, (0, 1))]).detach()
    c = weights @ weights.T + torch.eye(7)
    gain = c[4:, :4] @ c[:4, :4].inverse()
    squares = torch.linalg.eigvals(c[4:, 4:].inverse() @ gain @ c[:4, 4:]).real.sort(descending=True).values
    torch.testing.assert_close(
        model.correlations()[0], squares[:2].sqrt().flip(0)
    )  # The second component is the stronger.
    first = torch.randn(5, 4, **DOUBLE)
    torch.testing.assert_close(model.predict(first, None)[1], first @ gain.T)


def test_a_new_group_lies_near_the_shared_subspace():
    for kind in ("macg", "angles"):
        model = set_values(M.HierarchicalPPCA(6, 2, 3, prior=kind).double(), dispersion=0.01)
        drawn = torch.stack([model.new_group_loadings(seed=seed) for seed in range(30)])
        assert (
            0.01
            < tmb.geometry.projection_distance(drawn, torch.eye(6, 2, **DOUBLE).expand_as(drawn)).median()
            < 0.1
        )
        assert model.simulate_new_group(7, seed=0).shape == (7, 6)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["horseshoe", "laplace", "cauchy"])
def test_sparse_intervals_are_narrower_and_cover(prior):
    truth = torch.zeros(20, 2, **DOUBLE)
    truth[:4, 0] = truth[10:14, 1] = 0.5
    X = set_values(M.PPCA(20, 2).double(), loadings=truth, scales=[6, 3]).simulate(100, seed=0)
    sparse, dense = (
        tmb.sample(model, X, chains=8, draws=400, **QUIET)
        for model in (M.SparsePCA(20, 2, prior), M.PPCA(20, 2))
    )
    lower, upper = sparse.interval("loadings")
    signed = truth * (sparse.mean("loadings") * truth).sum(0).sign()
    width, coverage = (
        (upper - lower).mean() / dense.interval("loadings").diff(dim=0).mean(),
        ((lower <= signed) & (signed <= upper)).double().mean(),
    )
    print(prior, "width", float(width), "coverage", float(coverage))
    assert width < 0.85 and coverage >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["tobamovirus", "metabolite_complete", "metabolite_missing", "wdbc", "canadian_temperature"]
)
def test_defaults_converge_on_raw_tables(name, data_folder):
    table = pytest.importorskip("pandas").read_csv(data_folder / f"{name}.csv")
    table = table.drop(
        columns=["metabolite", "label", "station", "region", "lat_n", "lon_w"], errors="ignore"
    )
    assert tmb.sample(M.PPCA(table.shape[1], 4), table, **QUIET).diagnose().converged


def test_predictive_intervals_cover():
    whole = spiked(150)
    X = with_holes(whole, 0.3)
    lower, upper = M.predictive_interval(
        tmb.sample(M.PPCA(6, 2), X, chains=8, warmup=60, draws=60, **QUIET), X, seed=0
    )
    assert independent_z(((lower <= whole) & (whole <= upper))[X.isnan()], 0.9) < LIMIT


def test_chains_with_other_signs_are_judged_on_what_is_identified():
    X = spiked(600, 12, (12.0, 9.0, 6.5, 4.5, 3.0))
    for model in (M.PPCA(12, 5), M.FactorAnalysis(12, 5)):
        posterior = tmb.sample(model, X, chains=4, **QUIET)
        signs = torch.randn(4, 1, 1, 5, generator=torch.Generator().manual_seed(0)).sign()
        flipped = {name: value * (signs if name == "loadings" else 1) for name, value in posterior.items()}
        assert not tmb.Posterior(flipped).diagnose().converged
        for symmetry in model.symmetries():
            symmetry.align(flipped)
        assert (
            posterior.diagnose().converged
            and tmb.Posterior(flipped, info=posterior.info).diagnose().converged
        )
