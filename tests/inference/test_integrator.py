"""One suite for every flow."""

import copy

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, Density, generator, worst_z
from torchmanifold_bayes.inference.mcmc.dynamics.flows import make_flow
from torchmanifold_bayes.inference.mcmc.dynamics.integrator import LEAPFROG, TWO_STAGE, Hamiltonian
from torchmanifold_bayes.inference.mcmc.kernels import hmc
from torchmanifold_bayes.parameters import density as bridge
from torchmanifold_bayes.parameters.target import Target

CASES = [(tmb.stiefel, 5, 3), (tmb.stiefel, 4, 1), (tmb.stiefel, 3, 3), (tmb.grassmann, 5, 2)]
every_flow = pytest.mark.parametrize("path", ["cayley", "exact", "embedded"])
every_case = pytest.mark.parametrize("case", CASES, ids=["frame", "sphere", "square", "subspace"])
both_kicks = pytest.mark.parametrize("kicks", [LEAPFROG, TWO_STAGE], ids=["leapfrog", "two-stage"])


def setting(path, case, kicks=LEAPFROG):
    make, n, k = case
    weights = torch.arange(1.0, k + 1) if make is tmb.stiefel else torch.ones(k)

    def function(m):
        return (m.frame.square() * weights).T.sum(0) @ torch.arange(n, **DOUBLE) * m.x[
            0
        ].cos() - m.x.square().sum()  # noqa: E731

    module = Density(function, frame=make(n, k, **DOUBLE), x=torch.ones(2, **DOUBLE))
    density = bridge.Density(Target(module, (), None, generator()), 2)
    position = density.start()
    flows = [make_flow(block, point, path) for block, point in zip(density.blocks, position, strict=True)]
    if not flows[0].uniform:
        uneven = [torch.rand_like(scale) for scale in flows[0].scales]
        flows[0].scales = [uneven[0] + 0.1, *(part + part.mT for part in uneven[1:])]
    system = Hamiltonian(density, flows, kicks)
    return system, system.at(position), system.momentum(position, generator())


def strides(system, step):
    return system.strides(torch.full((2,), step, **DOUBLE))


@every_flow
@every_case
@both_kicks
def test_reversible_and_mutates_nothing(path, case, kicks):
    system, state, momentum = setting(path, case, kicks)
    before = copy.deepcopy((state, momentum))
    end, carried = system.integrate(state, momentum, strides(system, 0.05), 19)
    back, returned = system.integrate(
        end, [[-p for p in parts] for parts in carried], strides(system, 0.05), 19
    )
    torch.testing.assert_close((state, momentum), before, atol=0, rtol=0)
    torch.testing.assert_close(
        (back.position, [[-p for p in parts] for parts in returned]), (state.position, momentum)
    )


@every_flow
@every_case
@both_kicks
def test_energy_error_is_second_order(path, case, kicks):
    system, state, momentum = setting(path, case, kicks)
    errors = [
        (
            system.energy(*system.integrate(state, momentum, strides(system, 0.2 / steps), steps))
            - system.energy(state, momentum)
        )
        .abs()
        .max()
        for steps in (20, 80)
    ]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


@every_flow
@every_case
def test_huge_steps_keep_the_constraints(path, case):
    system, state, momentum = setting(path, case)
    (frame, _), ((outward, *_), _) = system.drift(state.position, momentum, strides(system, 200.0))
    torch.testing.assert_close(
        frame.mT @ frame, torch.eye(case[2], **DOUBLE).expand(2, -1, -1), atol=1e-8, rtol=0
    )
    assert (frame.mT @ outward).abs().max() < 1e-7


@every_flow
def test_drift_keeps_volume(path):
    """Phase space is {(X, B, A): XᵀX = I, XᵀB = 0}, with Haar measure on X and Lebesgue measure on the fibre."""
    system, state, momentum = setting(path, CASES[0])
    flow, stride = system.flows[0], [part[:1] for part in strides(system, 0.7)[0]]
    frame, (outward, spin) = state.position[0][0], (part[0] for part in momentum[0])
    i, j = torch.triu_indices(3, 3, 1)
    complete = lambda x: torch.cat([x, torch.linalg.svd(x.detach())[0][:, 3:]], 1)  # noqa: E731

    def skew(entries):
        upper = torch.zeros(3, 3, **DOUBLE).index_put((i, j), entries)
        return upper - upper.T

    def moved(z):
        basis, b = complete(frame), z[3:9].view(2, 3)
        turn = (
            basis
            @ torch.cat(
                [torch.cat([skew(z[:3]), -b.T], 1), torch.cat([b, torch.zeros(2, 2)], 1)]
            ).matrix_exp()
        )
        fibre = turn[:, 3:] @ (basis[:, 3:].T @ outward + z[9:15].view(2, 3))
        point, (new_outward, new_spin) = flow.drift(
            turn[None, :, :3], [fibre[None], (spin + skew(z[15:]))[None]], stride
        )
        return point[0], new_outward[0], new_spin[0]

    end = complete(moved(torch.zeros(18, **DOUBLE))[0])

    def coordinates(z):
        point, fibre, new_spin = moved(z)
        local = end.T @ point
        return torch.cat([local[i, j], local[3:].flatten(), (end[:, 3:].T @ fibre).flatten(), new_spin[i, j]])

    assert torch.autograd.functional.jacobian(
        coordinates, torch.zeros(18, **DOUBLE)
    ).det().abs() == pytest.approx(1, abs=1e-8)


def test_two_stages_take_longer_steps_on_a_large_gaussian_and_keep_its_variance(monkeypatch):
    module = Density(lambda m: -m.x.square().sum() / 2, x=torch.zeros(600, **DOUBLE))
    staged = tmb.sample(module, chains=4, draws=200, **QUIET)
    monkeypatch.setattr(hmc, "_LEAST_STAGED_DIMENSION", 601)
    plain = tmb.sample(module, chains=4, draws=20, **QUIET)
    assert (staged.stats["steps"] % 2 == 0).all() and (plain.stats["steps"] % 2 == 1).any()
    assert staged.stats["step_size"].mean() > 1.5 * plain.stats["step_size"].mean()
    assert worst_z(staged["x"].square().mean(-1), torch.tensor(1.0)) < LIMIT
