"""Which of an author's branches are taken as masks."""

import math

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, Density, generator, worst_z
from torchmanifold_bayes.parameters.start_checks import checked
from torchmanifold_bayes.parameters.target import Target


def accumulated(x):
    total = -x.square() / 2
    if x < 0:
        total += -math.inf
    return total


def mended_in_place(x):
    total = x.new_full((1,), -math.inf) if x < 0 else -x[None]
    total[:1] = total.maximum(x - 3 + x.neg().log().nan_to_num(-math.inf))
    return total.sum()


def mended_by_a_branch(x):
    prior = -math.inf if x < 0 else 0.0
    return x if x < -1 else prior - x


def raising(x):
    if x < 0:
        raise ValueError("x is negative")
    return -x.square() / 2


REFUSING = [
    lambda x: (-math.inf if x < 0 else 0.0) + D.Normal(x, 1.0).log_prob(x.new_zeros(())),
    lambda x: (-math.inf if x < 0 else 0.0) - x.square() / 2,
    lambda x: (torch.tensor(-math.inf) if x < 0 else -x.square() / 4) - x.square() / 4,
    lambda x: x.new_full((), -math.inf) if x < 0 else -x.square() / 2,
    lambda x: (torch.full_like(x, -math.inf) if x < 0 else -x.square() / 2).sum(),
    accumulated,
]
ONLY_AT_THE_START = [
    lambda x: D.Uniform(-2.0, 0.0, validate_args=False).log_prob(x) - x if x < 0 else -x,
    lambda x: torch.logaddexp(x.new_full((), -math.inf), x.neg().relu().log()) if x < 0 else -x,
    mended_in_place,
    mended_by_a_branch,
]


def module_of(density):
    return Density(lambda module: density(module.x), x=torch.ones((), **DOUBLE))


@pytest.mark.parametrize("density", [*REFUSING, raising])
def test_an_infinity_that_enters_a_sum_or_a_value_error_is_a_wall(density):
    posterior = tmb.sample(module_of(density), **QUIET)
    assert posterior.info["evaluation"] != "plain"
    assert posterior["x"].min() > 0 and worst_z(posterior["x"], (2 / math.pi) ** 0.5) < LIMIT


@pytest.mark.parametrize("density", ONLY_AT_THE_START)
def test_a_side_that_is_finite_elsewhere_is_a_real_branch(density):
    with pytest.warns(tmb.InferenceWarning, match="a branch on the unknowns"):
        checked(Target(module_of(density), (), None, generator()))
