"""Densities that are zero outside a region, and the branches with which authors say so."""

import contextlib
import math
import warnings

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, Density, generator, worst_z
from torchmanifold_bayes.inference.mcmc.driver import job
from torchmanifold_bayes.parameters.start_checks import checked
from torchmanifold_bayes.parameters.target import Target


def by_where(m):
    return torch.where((m.x > 0).all(), -m.x.square().sum() / 2, -math.inf)


def by_return(m):
    if m.x[0] < 0 or (m.x[1:] < 0).any():
        return -math.inf
    return -m.x.square().sum() / 2 + 0 * m.x.log().sum()


def by_error(m):
    for entry in m.x:
        if not entry > 0:
            raise ValueError("x must be positive")
    return -m.x.square().sum() / 2


def of_three(density):
    return Density(density, x=torch.ones(3, **DOUBLE))


@pytest.mark.parametrize("kernel", [None, tmb.kernels.NUTS(max_depth=3)], ids=["HMC", "NUTS"])
@pytest.mark.parametrize("density", [by_where, by_return])
def test_hits_on_a_wall_are_no_divergences(density, kernel):
    posterior = tmb.sample(of_three(density), kernel=kernel, draws=kernel and 300, **QUIET)
    assert "obstacle" not in posterior.info and (kernel or posterior.diagnose().converged)
    assert posterior.stats["wall"].any() and not posterior.stats["divergent"].any()
    assert worst_z(posterior["x"], (2 / math.pi) ** 0.5) < LIMIT


def test_a_flat_box_and_a_frames_signs_converge_beside_free_parameters():
    ends, u = torch.tensor([1.0, 10.0], **DOUBLE), tmb.stiefel(3, 1, **DOUBLE)
    u.data.abs_()

    def density(m):
        return torch.where(
            ((m.x > 0) & (m.x < ends)).all() & (m.u > 0).all(), -m.y.square().sum() / 2, -math.inf
        )

    posterior = tmb.sample(Density(density, x=ends / 2, y=torch.zeros(3, **DOUBLE), u=u), **QUIET)
    assert posterior.diagnose().converged
    assert (
        max(
            worst_z(posterior["x"], ends / 2),
            worst_z(posterior["u"], 0.5),
            worst_z(posterior["y"].square(), 1.0),
        )
        < LIMIT
    )


def test_an_overflow_is_a_divergence():
    module = Density(lambda m: -m.x.pow(4).exp().sum(), x=torch.zeros(2, **DOUBLE))
    stats = tmb.sample(
        module, kernel=tmb.kernels.GeodesicHMC(step_size=6.0), warmup=0, draws=50, **QUIET
    ).stats
    assert stats["divergent"].sum() > stats["wall"].sum()


@pytest.mark.parametrize(("density", "refusal"), [(by_return, -math.inf), (by_error, math.nan)])
def test_a_guard_is_batched_as_a_mask(density, refusal):
    target = checked(Target(of_three(density), (), None, generator()))
    points = torch.tensor([[1.0, 2, 1], [-1, 1, 1], [1, 1, -1]], **DOUBLE)
    assert target.vectorizes
    torch.testing.assert_close(
        target.log_prob({"x": points}, ()), points.new_tensor([-3, refusal, refusal]), equal_nan=True
    )


def two_sided(m):
    if m.x[0] > 0:
        return -m.x.square().sum()
    return -m.x.abs().sum()


def fails_if_forced(m):
    return D.Normal(0.0, m.x[0] if m.x[0] > 0 else -m.x[0]).log_prob(m.x[1:]).sum()


def refuses_only_both(m):
    return -math.inf if m.x[0] < 0 and m.x[1] < 0 else -m.x.square().sum()


def is_alike_at_the_start(m):
    return -m.x.square().sum() - ((m.x[1] - 1).square() if m.x[0] < 0 else 0)


@pytest.mark.parametrize("density", [two_sided, fails_if_forced, refuses_only_both, is_alike_at_the_start])
def test_a_real_branch_is_named_and_followed(density):
    line = density.__code__.co_firstlineno + 1
    with pytest.warns(
        tmb.InferenceWarning, match=f"a branch on the unknowns at .*test_walls.py:{line}.*torch.where"
    ):
        target = checked(Target(module := of_three(density), (), None, generator()))
    module.x.data = torch.tensor([-2.0, 3, 1], **DOUBLE)
    torch.testing.assert_close(target.log_prob({"x": module.x.data[None]}, ())[0], density(module))


def guarded_cholesky(m):
    with contextlib.suppress(torch.linalg.LinAlgError):
        return -torch.linalg.cholesky(m.x.square().diag() + torch.eye(3)).square().sum()


def complex_valued(m):
    return -torch.fft.fft(m.x).abs().square().sum()


@pytest.mark.parametrize(
    ("density", "offset", "cure"), [(guarded_cholesky, 2, "Take it out"), (complex_valued, 1, "real numbers")]
)
def test_an_obstacle_to_compiling_is_named_and_in_a_long_run_warned_of(
    density, offset, cure, compiled, monkeypatch
):
    options, place = (
        {"warmup": 10, "draws": 10, **QUIET},
        f"test_walls.py:{density.__code__.co_firstlineno + offset}",
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The density is not")
        assert place in tmb.sample(of_three(density), **options).info["obstacle"]
    monkeypatch.setattr(job, "_MANY_GRADIENTS", 10)
    with pytest.warns(tmb.InferenceWarning, match=f"not compiled.*{place}.*{cure}"):
        tmb.sample(of_three(density), **options)


def test_a_call_to_torch_is_listed(compiled):
    info = tmb.sample(of_three(lambda m: -torch.special.i0(m.x).sum()), warmup=10, draws=10, **QUIET).info
    assert info["evaluation"] == "compiled" and any(call.startswith("i0 at ") for call in info["torch_calls"])
