"""The dense metric over all blocks: its dynamics, its exactness, and when warm-up chooses it."""

import contextlib
from unittest import mock

import pytest
import torch

import tests.inference.test_integrator as suite
import torchmanifold_bayes as tmb
from tests.inference.test_checkpoint import same
from tests.native.test_interpreter import started
from tests.support import (
    DOUBLE,
    LIMIT,
    QUIET,
    Density,
    Tilted,
    generator,
    moments,
    tilt_moments,
    tuned,
    worst_z,
)
from torchmanifold_bayes.inference.mcmc.adaptation.hmc_warmup import LengthWarmup
from torchmanifold_bayes.inference.mcmc.adaptation.mass_matrix import Window
from torchmanifold_bayes.inference.mcmc.adaptation.settings import JOINT
from torchmanifold_bayes.inference.mcmc.base import snapshot
from torchmanifold_bayes.inference.mcmc.dynamics import joint_flow
from torchmanifold_bayes.inference.mcmc.dynamics.compiled import fastest
from torchmanifold_bayes.inference.mcmc.dynamics.integrator import Hamiltonian


@contextlib.contextmanager
def forced_dense_metric():
    with (
        mock.patch.object(LengthWarmup, "_is_worth_a_trial", lambda self: True),
        tuned(JOINT, shortest_warmup=0, hopeless=torch.inf, least_gain=-1.0),
    ):
        yield


def setting(case):
    system, state, _ = suite.setting("cayley", case)
    anchors = [point[0].flip(0) for point in state.position]
    size = sum(anchor.numel() for anchor in anchors)
    root = 0.3 * torch.randn(size - 1, size, generator=generator(), **DOUBLE)
    system = Hamiltonian(system.density, [joint_flow.JointFlow(system.density.blocks, anchors, root)])
    return system, state, system.momentum(state.position, generator())


@suite.every_case
def test_it_is_reversible_and_of_second_order(case):
    system, state, momentum = setting(case)
    errors = []
    for steps in (20, 40):
        end, carried = system.integrate(state, momentum, suite.strides(system, 0.4 / steps), steps)
        back = system.integrate(end, [[-carried[0][0]]], suite.strides(system, 0.4 / steps), steps)[0]
        torch.testing.assert_close(back.position, state.position)
        errors.append(system.energy(end, carried) - system.energy(state, momentum))
    torch.testing.assert_close(errors[0], 4 * errors[1], rtol=0.05, atol=0)


@suite.every_case
def test_the_velocity_is_the_drifts(case):
    system, state, momentum = setting(case)
    moved = system.drift(state.position, momentum, suite.strides(system, 1e-7))[0]
    rates = [(after - before) / 1e-7 for after, before in zip(moved, state.position, strict=True)]
    torch.testing.assert_close(rates, system.velocity(state.position, momentum), atol=1e-5, rtol=1e-5)


@suite.every_case
def test_compiled_trajectories_are_torchs(case, compiled):
    system, state, momentum = setting(case)
    twin, strides = fastest(system, state.position, "cayley")[0], suite.strides(system, 0.05)
    assert twin.is_compiled
    torch.testing.assert_close(*(each.integrate(state, momentum, strides, 20) for each in (twin, system)))


def error_of(n, k):
    with forced_dense_metric():
        posterior = tmb.sample(Tilted(n, k, None), chains=64, warmup=30, draws=200, **QUIET)
    assert posterior.info["metric"] == "dense"
    return worst_z(moments(posterior["frame"]), *tilt_moments(n, k))


@pytest.mark.parametrize("shape", [(4, 1), (4, 2), (3, 3)], ids=str)
def test_moments_match_importance_sampling_far_from_the_anchor(shape):
    assert error_of(*shape) < LIMIT


def test_those_moments_need_a_move_that_keeps_the_measure(monkeypatch):
    def projected(frame, anchor, move):
        moved = frame + move
        return moved / moved.square().sum(-2, keepdim=True).sqrt()

    monkeypatch.setattr(joint_flow, "_turned", projected)
    assert error_of(4, 1) > LIMIT


def stretched(stiffness):
    """A direction whose second and third entries move together, and a shift that follows them."""

    def density(m):
        u = m.u[:, 0]
        return 30 * u[0] - stiffness * ((u[1] - u[2]).square() + (m.shift - u[1]).square()) - m.shift.square()

    return Density(density, u=tmb.stiefel(5, 1, **DOUBLE), shift=torch.zeros((), **DOUBLE))


def test_warm_up_takes_it_only_where_it_gains():
    tied, loose = (tmb.sample(stretched(stiffness), draws=500, **QUIET) for stiffness in (1e4, 1.0))
    assert (
        tied.info["metric"] == "dense"
        and tied.diagnose().converged
        and tied.stats["steps"].double().mean() < 8
    )
    assert "metric" not in loose.info
    assert worst_z((tied["u"][..., 1, 0] - tied["u"][..., 2, 0]).square(), 1 / 2e4) < LIMIT


def test_a_default_run_that_will_be_brief_makes_no_trial(compiled):
    default, given = (tmb.sample(stretched(1e4), draws=draws, **QUIET) for draws in (None, 200))
    assert default.diagnose().converged and "metric" not in default.info
    assert given.info["metric"] == "dense"


def test_a_run_that_is_far_from_converged_takes_it_after_all():
    with tuned(JOINT, least_gain=torch.inf):
        posterior = tmb.sample(stretched(1e7), kernel=tmb.kernels.GeodesicHMC(max_steps=32), **QUIET)
    assert posterior.info["metric"] == "dense" and posterior.info["discarded_draws"]
    assert posterior.diagnose().converged
    assert worst_z((posterior["u"][..., 1, 0] - posterior["u"][..., 2, 0]).square(), 1 / 2e7) < LIMIT


def test_a_second_trial_that_loses_leaves_the_chains_as_they_were():
    sampler = started(stretched(1e4), (), tmb.kernels.GeodesicHMC())
    sampler.prepare()
    for iteration in range(60):
        sampler.adapt(iteration, 60)
    before, evaluations = snapshot(sampler), sampler.system.density.evaluations[0]
    with tuned(JOINT, least_late_gain=torch.inf):
        assert not sampler.take_dense_metric() and sampler.system.density.evaluations[0] > evaluations
    for name in ("state", "step_size", "length", "flows", "joint"):
        torch.testing.assert_close(snapshot(sampler)[name], before[name], atol=0, rtol=0)


def test_a_checkpoint_keeps_it(tmp_path):
    module, options = stretched(1e4), {"chains": 4, "warmup": 20, **QUIET}
    with forced_dense_metric():
        whole = tmb.sample(module, draws=300, **options)
        tmb.sample(module, draws=100, checkpoint=tmp_path, **options)
    resumed = tmb.sample(module, draws=300, checkpoint=tmp_path, **options)
    assert resumed.info["metric"] == "dense"
    same(resumed, whole)


def test_a_window_of_rounding_error_leaves_the_dense_metric_as_it_was():
    old = torch.eye(3, dtype=torch.float64)
    assert torch.equal(
        Window._mixing(old, 1e-14 * old, torch.diag(old.new_tensor([1e-8, -2e-3, 0])), 100), old
    )
