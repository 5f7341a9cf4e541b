import json

import numpy as np
import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, QUIET, frames, spiked, with_holes
from torchmanifold_bayes.posterior.diagnostics import array_stats, rhat_limit, statistic

pd = pytest.importorskip("pandas")
NAMES = ["<b>x</b>", "$cost", "c", "d", "e", "f"]


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(spiked().numpy(), columns=NAMES)


@pytest.fixture(scope="module")
def posterior(table):
    return tmb.sample(tmb.models.PPCA(6, 2), table, chains=8, **QUIET)


def test_summary_has_names_and_escapes_them(posterior):
    summary = posterior.summary("mean")
    assert summary.labels[1] == "mean[$cost]" and "<b>" not in summary._repr_html_()
    torch.testing.assert_close(summary["mean"], posterior["mean"].mean((0, 1)))
    assert "r_hat" in str(posterior.summary()) and summary.to_pandas().shape == (6, 7)


def test_the_screen_finds_the_one_bad_entry():
    draws = torch.randn(4, 400, 300, **DOUBLE)
    draws[0, :, 123] += 0.7
    health = tmb.Posterior({"x": draws}).diagnose()
    assert (
        health.rhat == pytest.approx(float(statistic("rhat", draws[..., 123:124]))) and not health.converged
    )


@pytest.mark.parametrize("kind", ["rhat", "ess"])
@pytest.mark.parametrize("length", [8, 101, 400])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_rank_statistics_are_those_of_arviz(kind, length):
    draws = torch.randn(4, length, 6, **DOUBLE).cumsum(1)
    draws[..., 1], draws[..., 2] = draws[..., 1].round(), draws[..., 2] > 0
    draws[0, 3, 3], draws[1, 2, 4] = torch.nan, torch.inf
    expected = getattr(array_stats(), kind)(draws.permute(2, 0, 1).numpy())
    torch.testing.assert_close(statistic(kind, draws), torch.as_tensor(expected), equal_nan=True)


def test_apply_batches_draws_past_the_checks_of_a_distribution_but_not_past_a_real_branch(posterior):
    few, calls = posterior.thinned(40), []
    noise = few["noise"]

    def log_density(m):
        calls.append(m)
        law = torch.distributions.MultivariateNormal(
            m.noise.new_zeros(2), m.noise**2 * torch.eye(2, dtype=noise.dtype)
        )
        return law.log_prob(m.noise.new_zeros(2))

    torch.testing.assert_close(few.apply(log_density), -(2 * torch.pi * noise**2).log())
    assert len(calls) == 3
    capped = few.apply(lambda m: m.noise if m.noise < noise.median() else noise.median())
    assert torch.equal(capped, noise.clamp_max(noise.median()))
    with pytest.raises(ValueError, match="scale"):
        few.apply(lambda m: torch.distributions.Normal(0.0, m.noise - noise.min()).mean)


def test_apply_and_expect_agree_with_a_loop(posterior):
    few, X = posterior.thinned(40), with_holes(spiked())
    batched, looped = (
        few.apply(lambda m: m.impute(X)),
        few.apply(lambda m: m.impute(X) if m.noise.item() else None),
    )
    torch.testing.assert_close(batched, looped)
    torch.testing.assert_close(few.expect(lambda m: {"x": m.impute(X)})["x"], batched.mean((0, 1)))
    assert (
        torch.equal(few.predictive(3, seed=1), few.predictive(3, seed=1))
        and few.predictive(3).std(1).min() > 0
    )


def test_only_declared_symmetries_are_aligned():
    base = tmb.geometry.polar(frames(8, 5) + 0.02 * torch.randn(4, 50, 8, 5, **DOUBLE))
    flipped = base * torch.randn(4, 50, 1, 5).sign()
    values = {"frame": flipped.clone(), "follower": flipped.clone(), "other": flipped.clone()}
    tmb.ColumnSigns("frame", "follower").align(values)
    assert values["frame"].std((0, 1)).max() < 0.03 and torch.equal(values["frame"], values["follower"])
    assert torch.equal(values["other"], flipped)
    turned = {"frame": base @ frames(4, 50, 5, 5)}
    tmb.Rotation("frame").align(turned)
    assert turned["frame"].std((0, 1)).max() < 0.03


@pytest.mark.parametrize("count", [3, 8])
def test_labels_are_matched(count):
    order = torch.rand(2, 30, count).argsort(-1)
    values = {
        "mean": order + 0.05 * torch.randn(2, 30, count),
        "pair": (order[..., None] * 10 + order[..., None, :]).float(),
    }
    tmb.Labels({"mean": 0, "pair": (0, 1)}, features=lambda v: v["mean"].unsqueeze(-1)).align(values)
    assert values["mean"].std((0, 1)).max() < 0.1 and values["pair"].std((0, 1)).max() == 0


@pytest.mark.parametrize("metric", ["projection", "geodesic"])
def test_the_credible_radius_holds_its_share(posterior, metric):
    ball = posterior.subspace("loadings", level=0.8, metric=metric)
    assert (ball.distances <= ball.radius).double().mean() == pytest.approx(0.8, abs=0.01)
    assert tmb.geometry.projection_distance(ball.mean, frames(6, 2, seed=2000)) < 2 * ball.radius


def test_varimax_finds_simple_structure():
    simple = torch.zeros(6, 2, **DOUBLE)
    simple[:3, 0], simple[3:, 1] = 2, 1
    torch.testing.assert_close(
        tmb.varimax(simple @ frames(2, 20, 2, 2)), simple.expand(2, 20, 6, 2), atol=1e-4, rtol=0
    )


def test_save_and_load(posterior, table, tmp_path):
    path = tmp_path / "fit.npz"
    posterior.save(path)
    loaded = tmb.Posterior.load(path, tmb.models.PPCA(6, 2))
    torch.testing.assert_close(
        (dict(loaded), loaded.stats), (dict(posterior), posterior.stats), atol=0, rtol=0
    )
    assert loaded.summary("mean").labels[1] == "mean[$cost]"
    torch.testing.assert_close(
        loaded.expect(lambda m: m(table[NAMES[::-1]])), posterior.expect(lambda m: m(table))
    )
    with pytest.raises(ValueError, match="not the model"):
        tmb.Posterior.load(path, tmb.models.PPCA(6, 3))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        tmb.Posterior.load(path)
    header = json.dumps({"format": "torchmanifold_bayes.posterior", "version": 99})
    np.savez(path, header=np.frombuffer(header.encode(), np.uint8))
    with pytest.raises(ValueError, match="version 99, newer"):
        tmb.Posterior.load(path)
    np.savez(path, header=np.array([print], dtype=object))
    with pytest.raises(ValueError, match="not a posterior"):
        tmb.Posterior.load(path)


def test_arviz_summary_loo_and_compare(posterior, table):
    az = pytest.importorskip("arviz")
    two = posterior.to_arviz(table)
    one = tmb.sample(tmb.models.PPCA(6, 1), table, chains=4, draws=300, **QUIET).to_arviz(table)
    assert "mean[$cost]" in az.summary(two, var_names=["mean"]).index and "diverging" in two.sample_stats
    assert (
        az.compare({"one": one, "two": two}).index[0] == "two"
        and len(az.loo(two, pointwise=True).pareto_k) == 60
    )


def test_loo_chooses_the_true_rank():
    choice = tmb.models.choose_rank(spiked(120), ranks=[1, 2, 3], chains=8, draws=150, **QUIET)
    assert choice.rank == 2 and choice.elpd[2] > choice.elpd[1] + 20


@pytest.mark.slow
def test_subspace_comparison_is_calibrated_and_has_power():
    def differs(seed, angle):
        truth = torch.eye(6, 2, **DOUBLE)
        turned = tmb.geometry.grassmann_geodesic(truth, torch.eye(6, 2, **DOUBLE).roll(2, 0), angle)[0]
        stream, draws = torch.Generator().manual_seed(seed), []
        for frame, rows in ((truth, 100), (turned, 60)):
            X = torch.randn(rows, 2, generator=stream, **DOUBLE) * torch.tensor(
                [5, 3]
            ) @ frame.T + torch.randn(rows, 6, generator=stream)
            draws.append(
                tmb.sample(
                    tmb.models.PPCA(6, 2), X, chains=32, warmup=40, draws=25, seed=stream, progress=False
                )["loadings"]
            )
        return tmb.compare_subspaces(*draws).differ

    alarms, hits = (
        sum(differs(seed, 0.0) for seed in range(100)),
        sum(differs(seed, 0.2) for seed in range(100, 130)),
    )
    print(f"false alarms {alarms}/100, power {hits}/30")
    assert alarms <= 5 + 3 * (100 * 0.05 * 0.95) ** 0.5 and hits >= 24


def test_the_worst_of_very_many_independent_entries_passes_and_one_stuck_entry_fails():
    draws = torch.randn(4, 250, 200_000)
    health = tmb.Posterior({"x": draws}).diagnose()
    assert 1.01 < health.rhat <= health.rhat_limit < 1.03 and health.converged and not health.problems
    healthy = draws[..., 123_456].clone()
    still = healthy.index_fill(0, torch.tensor([2]), 0.1)
    for stuck in (still, healthy + torch.tensor([[1.0], [0], [0], [0]]), healthy.cumsum(1)):
        draws[..., 123_456] = stuck
        health = tmb.Posterior({"x": draws}).diagnose()
        assert health.rhat > health.rhat_limit and not health.converged and "R-hat" in health.problems[0]


def test_the_limit_of_rhat_moves_only_for_very_many_entries_in_short_chains():
    assert rhat_limit(4, 100, 10_000) == rhat_limit(4, 1000, 200_000) == 1.01 < rhat_limit(4, 250, 200_000)
