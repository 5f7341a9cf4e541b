"""Steps that are copied from an earlier turn of a loop, against torch."""

import pytest
import torch
from torch import distributions as D

from tests.native.test_interpreter import FUNCTIONS, interpreted, require_match
from tests.support import DOUBLE, generator
from torchmanifold_bayes.native.interpreter import lowering, repeats

INPUTS = torch.randn(3, 5, 3, generator=generator(), **DOUBLE)


@pytest.fixture
def copies(monkeypatch):
    made, copy = [], repeats._Pattern.copy
    monkeypatch.setattr(repeats._Pattern, "copy", lambda *args: made.append(1) or copy(*args))
    return made


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(lowering, "_LOOPING", 0)
    monkeypatch.setattr(repeats, "_LEARNED_AT", 1)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in ("float32", "fused")])
def test_each_operation_in_a_loop(name, at_once, copies):
    def formula(x):
        for _ in range(3):
            x = FUNCTIONS[name](x).flatten().repeat(15)[:15].view(5, 3).atan() / 4 + 0.8 * x
        return x

    require_match(formula, INPUTS, 1e-6)
    assert copies


def test_most_of_a_filters_steps_are_copies(copies):
    series, turns = torch.randn(30, 3, generator=generator(1), **DOUBLE), 30

    def log_likelihood(x):
        emission, dynamics = x[:3, :2], x[3:, :2] / 3
        state, spread, value = x.new_zeros(2), torch.eye(2, **DOUBLE), 0
        for row in series:
            state, spread = dynamics @ state, dynamics @ spread @ dynamics.T + torch.eye(2)
            covariance = emission @ spread @ emission.T + torch.eye(3)
            value = value + D.MultivariateNormal(emission @ state, scale_tril=covariance.tril()).log_prob(row)
            gain = torch.linalg.solve(covariance, emission @ spread).T
            state, spread = state + gain @ (row - emission @ state), spread - gain @ emission @ spread
        return value

    require_match(log_likelihood, INPUTS)
    assert len(copies) > 40 * turns


def test_operands_that_once_shared_slots_need_not_again(at_once):
    def formula(x):
        wide = x.repeat(6, 1).exp().flatten()
        a, b = x.sin(), x.cos()
        return torch.cat([(a * a + a * b).flatten(), wide[:4] * wide[1:5], wide[:4] * wide[9:13]])

    require_match(formula, INPUTS)


def test_a_copy_takes_over_no_result_that_its_pattern_happened_to_have(at_once):
    def formula(x):
        a, b = x.sin(), x.cos()
        return torch.lerp(a, b, b - a) + torch.lerp(b, a, a * b)

    require_match(formula, INPUTS)


def test_a_matrix_in_two_blocks_is_not_taken_for_one_in_a_single_block(at_once):
    def formula(x):
        early = x[0].exp() * x[1].tanh()
        whole = x[:2].sin().reshape(2, 3)
        parted = torch.stack([x[2].sin(), x[3].cos()])
        return whole @ x[:3] + parted @ x[:3] + early

    require_match(formula, INPUTS)


def test_a_copied_check_still_rejects(at_once, copies):
    def function(x):
        return [sum(torch.linalg.cholesky(entry.exp().log().view(1, 1)) for entry in x)]

    (found,) = interpreted(function, torch.tensor([[1.0, 4, 9], [1, 4, 9], [1, 4, -9]], **DOUBLE))
    assert found.flatten().tolist() == pytest.approx([6, 6, torch.nan], nan_ok=True) and copies
