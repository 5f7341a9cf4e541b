import pytest
import torch
from torch import nn
from torch.distributions import constraints

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, Direction, spiked, worst_z


def test_the_density_is_tempered_and_a_charts_jacobian_is_not():
    """(x² e^−x)⁴ is a gamma law of shape 9 and rate 4."""
    module = Density(lambda m: 2 * m.x.log() - m.x, x=torch.ones((), **DOUBLE))
    draws = tmb.sample(tmb.constrain(module, "x", constraints.positive), temperature=0.25, **QUIET)["x"]
    assert worst_z(draws, 9 / 4) < LIMIT and worst_z((draws - 9 / 4).square(), 9 / 16) < LIMIT


def test_every_route_narrows_and_says_so(tmp_path):
    X, options = Direction.data(), {"temperature": 0.25, **QUIET}
    warm = tmb.sample(Direction(), X, **QUIET)
    posteriors = [
        tmb.sample(Direction(), X, **options),
        tmb.sample(Direction(), X, kernel=tmb.kernels.SGHMC(), chains=32, warmup=20, draws=40, **options),
        tmb.fit_vi(Direction(), X, guide="full_rank", **options).sample(2000),
        (guide := tmb.fit_laplace(Direction(), X, **options)).sample(2000),
    ]
    assert warm.info["temperature"] == 1 and guide.temperature == 0.25
    for posterior in posteriors:
        assert posterior["shift"].std() / warm["shift"].std() == pytest.approx(0.5, rel=0.15)
        posterior.save(tmp_path / "cold")
        assert "temperature=0.25" in str(tmb.Posterior.load(tmp_path / "cold").summary())


def test_a_model_is_tempered_as_its_plain_density_is():
    X, model = spiked(), tmb.models.PPCA(6, 1).double()
    tmb.fit_map(model, X, **QUIET)
    ours = tmb.sample(model, X, temperature=0.5, **QUIET)["scales"]
    plain = tmb.sample(model, X, log_prob=lambda m, X: 2 * m.log_prob(X), **QUIET)["scales"]
    assert worst_z(((ours - plain.mean()) / plain.std()).square(), 1.0, 0.05) < LIMIT


def test_what_cannot_be_tempered_is_refused(tmp_path):
    X = spiked()
    tmb.sample(tmb.models.PPCA(6, 1), X, checkpoint=tmp_path, temperature=0.5, **BRIEF)
    for model, options in (
        (tmb.models.PPCA(6, 1), {"temperature": 0}),
        (tmb.models.PPCA(6, 1), {"checkpoint": tmp_path}),
        (tmb.models.SubspaceMixture(6, 2), {"temperature": 0.5}),
        (tmb.models.PPCA(6, 1), {"temperature": 0.5, "kernel": tmb.kernels.Gibbs({"mean": nn.Identity()})}),
    ):
        with pytest.raises(ValueError, match="temperature"):
            tmb.sample(model, X, **BRIEF | options)


def test_sghmc_takes_back_a_runaway_and_counts_it():
    """It starts on a wall that is far too stiff for the step."""
    module = Density(None, x=torch.zeros(1, **DOUBLE))
    pair = lambda m: -m.x.square().sum() / 2 - 1e6 * (m.x - 2).relu().square().sum(), lambda m, X: 0 * X * m.x
    options = {
        "kernel": tmb.kernels.SGHMC(0.1),
        "chains": 8,
        "warmup": 0,
        "draws": 5,
        "log_prob": pair,
        **QUIET,
    }
    module.x.data += 2.5
    posterior = tmb.sample(module, torch.zeros(3, **DOUBLE), **options)
    assert posterior.stats["divergent"][:, 0].all() and (posterior["x"][:, 0] == 2.5).all()
