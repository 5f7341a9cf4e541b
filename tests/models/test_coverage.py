"""Intervals cover a fixed truth, and a fit does not depend on how its table is laid out."""

import math

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, frames, generator, spiked
from torchmanifold_bayes import models as M


def covered(draws, truth):
    """Whether each entry's 90% interval holds the truth, once each draw is rotated towards it."""
    turned = draws.flatten(0, 1) @ tmb.geometry.polar(draws.flatten(0, 1).mT @ truth)
    return (turned.quantile(0.05, 0) <= truth) & (truth <= turned.quantile(0.95, 0))


def error_of(shares):
    shares = torch.stack(shares)
    print(f"\ncoverage {shares.mean():.2f} ± {shares.std() / math.sqrt(len(shares)):.2f}")
    return float((shares.mean() - 0.9) / (shares.std() / math.sqrt(len(shares))))


@pytest.mark.slow
def test_a_fields_modes_are_covered_after_drop_out():
    grid = torch.linspace(0, 1, 20, **DOUBLE)
    truth, stream = tmb.geometry.orthonormalize(torch.stack([grid**0, grid - 0.5], 1)), generator()
    shares = {False: [], True: []}
    for _ in range(16):
        curves = torch.randn(300, 2, generator=stream, **DOUBLE) * torch.tensor([8, 1.5]) @ truth.T
        curves += 0.3 * torch.randn(300, 20, generator=stream, **DOUBLE)
        curves[torch.arange(20) > torch.empty(300, 1).geometric_(0.15, generator=stream)] = torch.nan
        for has_one_variance, found in shares.items():
            model = M.KarhunenLoeve(20, 2)
            model.is_as_released = has_one_variance
            posterior = tmb.sample(
                model, curves, chains=4, warmup=100, draws=150, route="marginalized", **QUIET
            )
            found.append(covered(posterior["modes"], truth).double().mean())
    assert abs(error_of(shares[False])) < LIMIT < -error_of(shares[True])


@pytest.mark.slow
def test_in_a_wide_table_it_is_the_uniform_prior_that_shrinks_large_loadings():
    """40 × 300, at scale 4. Entries that are large in the fit are covered, as they must be; those large in truth are not."""
    sparse = (torch.arange(300) < 6).double().unsqueeze(1) / 6**0.5
    shares = {"large in the fit": [], "large in truth": [], "large in truth, sparse prior": []}
    for seed in range(24):
        stream = generator(seed)
        scores, noise = (
            4 * torch.randn(40, 1, generator=stream, **DOUBLE),
            torch.randn(40, 300, generator=stream, **DOUBLE),
        )
        fits = (M.PPCA, frames(300, 1, seed=seed + 100)), (M.PPCA, sparse), (M.SparsePCA, sparse)
        for (model, truth), found in zip(fits, shares.values(), strict=True):
            draws = tmb.sample(model(300, 1), scores @ truth.T + noise, chains=2, draws=200, **QUIET)[
                "loadings"
            ]
            large = (truth if truth is sparse else draws.mean((0, 1))).abs()[:, 0].topk(6).indices
            found.append(covered(draws, truth)[large].double().mean())
    calibrated, shrunk, mended = map(error_of, shares.values())
    assert abs(calibrated) < LIMIT < -shrunk and abs(mended) < LIMIT


@pytest.mark.parametrize("prior", ["horseshoe", "cauchy"])
def test_sparse_pca_has_one_density_and_start_in_any_order_of_the_columns(prior):
    table, order = spiked(80, 9, (5.0, 4.5, 4.0)), torch.randperm(9, generator=generator())
    first, second = (M.SparsePCA(9, 3, prior).double() for _ in range(2))
    with torch.no_grad():
        first.initialize(table)
        second.initialize(table[:, order])
        torch.testing.assert_close(first.frame()[order], second.frame())
        torch.testing.assert_close(first.log_prob(table), second.log_prob(table[:, order]))


def test_sparse_pca_starts_from_each_of_two_equally_sparse_rotations():
    """Both the columns and their sums and differences have four zeros between them."""
    axes = tmb.geometry.orthonormalize(
        torch.tensor([[1.0, 0], [1, 0], [0, 1], [0, 1], [1, 1], [1, 1], [1, -1], [1, -1]])
    )
    noise = torch.cat([torch.ones(200, 1), torch.randn(200, 8, generator=generator())], 1)
    white = tmb.geometry.orthonormalize(noise)[:, 1:]
    table = (200**0.5 * white @ (torch.eye(8) + 4 * axes @ axes.T)).double()
    model = M.SparsePCA(8, 2, "cauchy").double()
    with torch.no_grad():
        model.initialize(table)
        starts = model.dispersed_starts(table, count=8, generator=generator())["loadings"]
    assert len(starts) == 2 and (starts.abs() < 0.02).sum((1, 2)).tolist() == [4, 4]
    assert (starts[0].T @ starts[1]).abs().max() == pytest.approx(0.5**0.5, abs=0.02)
