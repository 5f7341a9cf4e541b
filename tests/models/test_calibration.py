"""Simulation-based calibration: the truth's rank among the posterior's draws is uniform."""

import pytest
import torch
from torchmanifold_bayes.models.ppca_density import SpectralDensity

import torchmanifold_bayes as tmb
from tests.models.zoo import NOISE, TAME, ZOO, truth_and_data
from tests.support import independent_z, with_holes
from torchmanifold_bayes import models as M

pytestmark = pytest.mark.slow
LATENT = ("bernoulli", "supervised")
NAMES = [
    *LATENT,
    "ppca",
    "factor",
    "grassmann factor",
    "horseshoe",
    "macg",
    "angles",
    "cca",
    "probit",
    "hmm",
    "mixture",
]


def features(module, data, skipped):
    """The log likelihood, and for each parameter a number that signs, labels and rotations leave alone."""
    values = {name: getattr(module, name) for name in module._names if name not in skipped}
    rows = [
        value[..., 0, :].square().sum() if "loadings" in name or name == "shared" else value.square().sum()
        for name, value in values.items()
    ]
    return torch.stack([module.log_likelihood(*data).sum(), *rows])


def calibration_error(name, count, model=None):
    prior, ranks = (
        M.sample_prior(
            ZOO[name]().double() if model is None else M.PPCA(4, 2, priors=TAME | NOISE).double(),
            draws=count,
            seed=1,
        ),
        [],
    )
    skipped = ("scores",) if model is None else ("mean",)
    for index in range(count):
        truth, data = truth_and_data(name, prior, index, 15)
        data = (with_holes(data[0], seed=index),) if name == "factor" else data
        # Without `initialize` the priors keep their unit scale, as the simulation assumed.
        options = {
            "initialize": name in LATENT or model is not None,
            "kernel": tmb.kernels.GeodesicHMC(max_steps=10),
        }
        posterior = tmb.sample(
            model or truth, *data, chains=16, warmup=30, draws=6, seed=index, progress=False, **options
        )
        ranks.append(
            (
                posterior.apply(lambda m, data=data: features(m, data, skipped))
                < features(truth, data, skipped)
            )
            .double()
            .mean((0, 1))
        )
    ranks = torch.stack(ranks)
    print(name, "90% coverage", float(((ranks - 0.5).abs() <= 0.45).double().mean()))
    return max(independent_z(ranks, 0.5), independent_z((ranks - 0.5).abs(), 0.25))


@pytest.mark.parametrize("name", NAMES)
def test_ranks_are_uniform(name):
    assert calibration_error(name, 40) < 4


def closed_form_ppca():
    # A flat prior on the mean is calibrated for any true mean; only its own rank is not.
    return M.PPCA(4, 2, priors=TAME | NOISE | {"mean": None})


def test_closed_form_ppca_is_calibrated():
    assert calibration_error("ppca", 150, closed_form_ppca()) < 4


def test_calibration_notices_a_dropped_determinant(monkeypatch):
    build = SpectralDensity.__init__

    def without_noise_term(self, *args):
        build(self, *args)
        self.counts[-1] = 0

    monkeypatch.setattr(SpectralDensity, "__init__", without_noise_term)
    assert calibration_error("ppca", 30, closed_form_ppca()) > 4
