"""Targets with independent answers, and comparisons in Monte Carlo standard errors."""

import functools
import inspect
from unittest import mock

import torch

import torchmanifold_bayes as tmb
from torchmanifold_bayes.parameters.constrain import assign
from torchmanifold_bayes.posterior.diagnostics import statistic

DOUBLE = {"dtype": torch.float64}
QUIET = {"seed": 0, "progress": False}
BRIEF = {"chains": 2, "warmup": 10, "draws": 10, **QUIET}
LIMIT = 4.5
VALIDATES_UNSEEN = "_is_all_true" in inspect.getsource(torch.distributions.Distribution)
"""Older torch checks a distribution's arguments by a branch in Python, which no recording can follow."""


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def frames(*shape, seed=0):
    return tmb.geometry.uniform_frames(*shape, generator=generator(seed), **DOUBLE)


def worst_z(draws, expected, expected_error=0.0):
    """The largest error of a mean of `(chain, draw, ...)`, in standard errors."""
    flat = draws.reshape(*draws.shape[:2], -1).double()
    error = (
        statistic("mcse", flat, method="mean").nan_to_num(0.0).square()
        + torch.as_tensor(expected_error).flatten() ** 2
    )
    return float(
        ((flat.mean((0, 1)) - torch.as_tensor(expected).flatten()) / (error.sqrt() + 1e-9)).abs().max()
    )


def independent_z(draws, expected, expected_error=0.0):
    """As `worst_z`, for independent draws `(draw, ...)`."""
    flat = draws.reshape(len(draws), -1).double()
    error = flat.var(0) / len(flat) + torch.as_tensor(expected_error).flatten() ** 2
    return float(((flat.mean(0) - torch.as_tensor(expected).flatten()) / (error.sqrt() + 1e-12)).abs().max())


def importance_mean(values, log_weights):
    """A self-normalised mean and its standard error."""
    weights = log_weights.softmax(0).unsqueeze(1)
    values = values.reshape(len(values), -1)
    mean = (weights * values).sum(0)
    return mean, (weights.square() * (values - mean).square()).sum(0).sqrt()


def moments(frame):
    return torch.cat([frame.flatten(-2), frame.square().flatten(-2)], -1)


def tilt(n, k):
    """A Bingham-von Mises-Fisher target with unequal column weights. Its mode lies on the cut of the Givens chart."""
    field = 0.4 * torch.randn(n, k, generator=generator(1), **DOUBLE)
    field[:, 0] = 0
    field[0, 0] = -2.5
    return torch.diag(torch.linspace(1.5, -1, n, **DOUBLE)), torch.linspace(1.5, -0.7, k, **DOUBLE), field


def tilt_density(frame, matrix, weights, field):
    return ((field + matrix @ frame * weights) * frame).sum((-2, -1))


@functools.cache
def tilt_moments(n, k):
    uniform = frames(300_000, n, k, seed=2)
    return importance_mean(moments(uniform), tilt_density(uniform, *tilt(n, k)))


class Tilted(torch.nn.Module):
    def __init__(self, n, k, chart=None):
        super().__init__()
        self.frame, self.target = tmb.stiefel(n, k, generator=generator(), **DOUBLE), tilt(n, k)
        if chart is not None:
            tmb.constrain(self, "frame", chart)

    def log_prob(self):
        return tilt_density(self.frame, *self.target)


class Density(torch.nn.Module):
    """A module made of named parameters and a function."""

    def __init__(self, function, **starts):
        super().__init__()
        self.function = function
        for name, start in starts.items():
            setattr(self, name, start if isinstance(start, torch.nn.Parameter) else torch.nn.Parameter(start))

    def log_prob(self, *data):
        return self.function(self, *data)


class Direction(torch.nn.Module):
    """Rows are N(frame @ (2, 1) + shift, I), as a prior and a per-row likelihood."""

    def __init__(self):
        super().__init__()
        self.frame = tmb.stiefel(3, 2, generator=generator(), **DOUBLE)
        self.frame.data = torch.eye(3, 2, **DOUBLE)
        self.shift = torch.nn.Parameter(torch.zeros((), **DOUBLE))

    def log_prior(self):
        return -self.shift.square() / 2

    def log_likelihood(self, X):
        return -0.5 * (X - (self.frame * X.new_tensor([2.0, 1.0])).flatten() - self.shift).square().sum(-1)

    @staticmethod
    def data(rows=200):
        return (
            torch.randn(rows, 6, generator=generator(3), **DOUBLE)
            + (torch.eye(3, 2) * torch.tensor([2, 1])).flatten()
        )


def spiked(rows=60, columns=6, scales=(5.0, 2.5), seed=0):
    scores = torch.randn(rows, len(scales), generator=generator(seed), **DOUBLE) * torch.tensor(scales)
    noise = torch.randn(rows, columns, generator=generator(seed + 1000), **DOUBLE)
    return scores @ frames(columns, len(scales), seed=seed + 2000).T + noise


def with_holes(table, share=0.15, seed=0):
    return table.masked_fill(torch.rand(table.shape, generator=generator(seed)) < share, torch.nan)


def set_values(model, **values):
    for name, value in values.items():
        assign(model, name, torch.as_tensor(value).to(getattr(model, name)).expand_as(getattr(model, name)))
    return model


def tuned(settings, **values):
    """A context in which a frozen record of tuning constants has other values."""
    assert set(values) <= set(vars(settings))
    return mock.patch.dict(vars(settings), values)


def assert_same_but_for_signs(draws, expected):
    """Earlier releases gave each component an arbitrary sign, the same in all draws."""
    for name, old in expected.items():
        signs = 1 - 2 * ((draws[name] * old).sum((0, 1, -2), keepdim=True) < 0) if old.ndim > 3 else 1
        torch.testing.assert_close(draws[name] * signs, old, atol=1e-5, rtol=1e-5)
