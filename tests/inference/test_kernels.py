"""Every kernel and chart recovers the same moments."""

import math

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import (
    DOUBLE,
    LIMIT,
    QUIET,
    Density,
    Direction,
    Tilted,
    frames,
    moments,
    tilt,
    tilt_moments,
    worst_z,
)
from torchmanifold_bayes.inference.mcmc.dynamics.flows import FrameFlow
from torchmanifold_bayes.kernels import NUTS, SGHMC, GeodesicHMC, Gibbs, Metropolis


def gibbs(n, k):
    law = tmb.distributions.MatrixBinghamVonMisesFisher(*tilt(n, k))
    return Gibbs({"frame": lambda values, generator: law.gibbs_step(values["frame"], generator)})


ROUTES = {
    "cayley": lambda n, k: (None, GeodesicHMC()),
    "exact": lambda n, k: (None, GeodesicHMC("exact")),
    "embedded": lambda n, k: (None, GeodesicHMC("embedded")),
    "nuts": lambda n, k: (None, NUTS(max_depth=4)),
    "metropolis": lambda n, k: (None, Metropolis()),
    "gibbs": lambda n, k: (None, gibbs(n, k)),
    "polar": lambda n, k: (tmb.Polar(), GeodesicHMC(max_steps=12)),
    "givens": lambda n, k: (tmb.Givens(), GeodesicHMC(max_steps=24)),
}


def error_of(route, n, k):
    chart, kernel = ROUTES[route](n, k)
    draws = 600 if route == "metropolis" else 100
    posterior = tmb.sample(Tilted(n, k, chart), kernel=kernel, chains=64, warmup=draws, draws=draws, **QUIET)
    return worst_z(moments(posterior["frame"]), *tilt_moments(n, k))


@pytest.mark.parametrize(
    "shape",
    [pytest.param((4, 1), marks=pytest.mark.slow), (4, 2), pytest.param((3, 3), marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.parametrize("route", ROUTES)
def test_moments_match_importance_sampling(route, shape):
    assert error_of(route, *shape) < LIMIT


def test_the_suite_notices_a_dropped_volume_element(monkeypatch):
    monkeypatch.setattr("torchmanifold_bayes.parameters.frame_charts.cosine_powers", lambda n, k, device: 0)
    assert error_of("givens", 4, 1) > LIMIT


def test_the_suite_notices_a_dropped_kinetic_term(monkeypatch):
    monkeypatch.setattr(FrameFlow, "inner", lambda self, a, b: (a[0] * b[0]).sum((1, 2)))
    assert error_of("cayley", 4, 2) > LIMIT


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("chart", [None, tmb.Givens])
def test_square_frames_give_each_determinant_its_weight(chart, batch):
    start = torch.eye(3, **DOUBLE).repeat(*batch, 1, 1) if chart else tmb.stiefel(*batch, 3, 3, **DOUBLE)
    module = Density(lambda m: 0.6 * torch.linalg.det(m.frame).sum(), frame=start)
    if chart:
        tmb.constrain(module, "frame", chart())
    signs = torch.linalg.det(tmb.sample(module, chains=4, warmup=20, draws=300, **QUIET)["frame"])
    assert worst_z(signs, math.tanh(0.6)) < LIMIT and (signs.amax(1) - signs.amin(1) > 1.9).all()


@pytest.mark.parametrize(
    ("mode", "centered"), [((-1.0, 0, 0), False), ((0, 0, 1.0), True), ((0, 0, 1.0), False)]
)
def test_a_concentrated_target_on_the_cut_or_at_a_pole(mode, centered):
    mode = torch.tensor(mode, **DOUBLE)
    module = Density(lambda m: 200 * m.point @ mode, point=frames(3, 1)[:, 0])
    tmb.constrain(module, "point", tmb.Givens(center=mode if centered else None))
    draws = tmb.sample(module, kernel=GeodesicHMC(max_steps=24), chains=32, warmup=100, draws=100, **QUIET)[
        "point"
    ]
    assert worst_z(draws, mode * (1 - 1 / 200)) < LIMIT


def geweke_error(weight=1.0):
    """A chain that redraws the data from the model must leave the prior in place."""
    module = Density(
        lambda m: (
            -m.gain.square() / 2
            - m.shift.square() / 2
            - (m.y - m.gain * m.frame[:, 0] - m.shift).square().sum() / 2
        ),
        frame=tmb.stiefel(3, 2, **DOUBLE),
        gain=torch.zeros((), **DOUBLE),
        shift=torch.zeros((), **DOUBLE),
        y=torch.zeros(3, **DOUBLE),
    )

    def draw_data(v, generator):
        return (
            v["gain"][:, None] * v["frame"][..., 0]
            + v["shift"][:, None]
            + torch.randn(v["y"].shape, generator=generator, **DOUBLE)
        )

    def draw_frame(v, generator):
        field = weight * v["gain"][:, None] * (v["y"] - v["shift"][:, None])
        return tmb.distributions.MatrixLangevin(torch.stack([field, 0 * field], -1)).gibbs_step(
            v["frame"], generator
        )

    kernel = Gibbs({"y": draw_data, "frame": draw_frame, "shift": Metropolis()})
    p = tmb.sample(module, kernel=kernel, chains=128, warmup=100, draws=250, **QUIET)
    return worst_z(
        torch.stack([p["gain"].square(), p["shift"].square(), 3 * p["frame"][..., 0, 0].square()], -1), 1.0
    )


def test_gibbs_blocks_pass_geweke_and_fail_it_without_the_field():
    assert geweke_error() < LIMIT < geweke_error(weight=0.0)


@pytest.mark.slow
@pytest.mark.parametrize("loader", [False, True])
def test_sghmc_matches_exact_hmc_within_its_stated_bias(loader):
    X = Direction.data()
    exact = tmb.sample(Direction(), X, chains=32, draws=200, **QUIET)
    data = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X), 100, shuffle=True) if loader else X
    noisy = tmb.sample(
        Direction(), data, kernel=SGHMC(batch_size=100), chains=16, warmup=40, draws=120, **QUIET
    )
    pick = lambda p: torch.cat([p["frame"][..., 2, :], p["shift"][..., None]], -1)  # noqa: E731
    sd = pick(exact).std((0, 1))
    assert worst_z(pick(noisy), pick(exact).mean((0, 1)), sd / 50) < LIMIT
    ratios = (pick(noisy) - pick(exact).mean((0, 1))).square() / sd.square()
    assert worst_z(ratios, 1.03, 0.04) < LIMIT
