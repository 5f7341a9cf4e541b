import geoopt
import pytest
import torch
from torch.distributions import Dirichlet, Gamma, Wishart, constraints

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, Tilted, frames, independent_z, worst_z

OPTIMIZERS = {
    "riemannian adam": lambda p: geoopt.optim.RiemannianAdam(p, lr=0.03),
    "hooked sgd": lambda p: tmb.keep_on_manifold(torch.optim.SGD(p, lr=0.03, momentum=0.5)),
}


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_optimizers_find_the_top_subspace(make):
    subspace, matrix = tmb.grassmann(6, 2, **DOUBLE), torch.diag(torch.arange(6.0, 0, -1, **DOUBLE))
    optimizer = make([subspace])
    for _ in range(400):
        optimizer.zero_grad()
        (-(subspace * (matrix @ subspace)).sum()).backward()
        optimizer.step()
    assert tmb.geometry.projection_distance(subspace.detach(), torch.eye(6, 2, **DOUBLE)) < 1e-3


def test_constraints_carry_their_jacobians():
    one = torch.ones((), **DOUBLE)
    laws = {
        "rate": Gamma(3 * one, 2 * one),
        "share": Dirichlet(one * torch.tensor([1, 2, 3.0])),
        "cov": Wishart(5 * one, torch.eye(2, **DOUBLE)),
    }

    def density(m):
        wishart = torch.logdet(m.cov) - m.cov.trace() / 2
        return (
            2 * m.rate.log()
            - 2 * m.rate
            + (m.share.log() * torch.arange(3)).sum()
            + wishart
            - m.ordered.sum()
        )

    module = Density(
        density, rate=one.clone(), share=one.repeat(3) / 3, cov=torch.eye(2, **DOUBLE), ordered=one.repeat(2)
    )
    hows = {"rate": constraints.positive, "share": constraints.simplex, "cov": constraints.positive_definite}
    for name, how in (hows | {"ordered": tmb.decreasing_positive}).items():
        tmb.constrain(module, name, how)
    posterior = tmb.sample(module, draws=150, chains=32, **QUIET)
    for name, law in laws.items():
        assert worst_z(posterior[name], law.mean) < LIMIT
    assert worst_z(posterior["ordered"], [1.5, 0.5]) < LIMIT


@pytest.mark.parametrize("chart", [tmb.Givens(), tmb.Polar(), tmb.Givens(center=frames(4, 2, seed=5))])
def test_constrain_keeps_the_value(chart):
    torch.testing.assert_close(Tilted(4, 2, chart).frame, Tilted(4, 2).frame.data)


def test_a_prior_on_angles_gets_no_volume_element():
    law = torch.distributions.Normal(0.2, 0.3, validate_args=False)
    module = Density(lambda m: 0 * m.frame.sum(), frame=torch.eye(4, 2, **DOUBLE))
    tmb.constrain(module, "frame", tmb.Givens(half_range=True, prior=law))
    angles = tmb.geometry.frame_to_givens(tmb.sample(module, draws=100, chains=32, **QUIET)["frame"])
    assert worst_z(angles, 0.2) < LIMIT and worst_z((angles - 0.2).square(), 0.09) < LIMIT


def test_geoopts_own_parameters_and_leading_dimensions():
    sphere = geoopt.ManifoldParameter(torch.eye(3, **DOUBLE)[0], geoopt.Sphere())
    module = Density(
        lambda m: 3 * m.point[2] + 3 * m.many[:, 2, 0].sum(),
        point=sphere,
        many=geoopt.ManifoldParameter(frames(2, 3, 2), geoopt.Stiefel()),
    )
    posterior = tmb.sample(module, draws=100, chains=32, **QUIET)
    mean = 1 / torch.tensor(3.0).tanh() - 1 / 3
    assert (
        worst_z(posterior["point"][..., 2], mean) < LIMIT
        and worst_z(posterior["many"][..., 2, 0], mean) < LIMIT
    )


def test_a_subspace_has_the_bingham_moments():
    values = torch.tensor([6.0, 3.0, 1.0, 0.0], **DOUBLE)
    module = Density(lambda m: (values @ m.span.square()).sum(), span=tmb.grassmann(4, 2, **DOUBLE))
    for flow in ("cayley", "embedded"):
        draws = tmb.sample(module, kernel=tmb.kernels.GeodesicHMC(flow), draws=150, chains=32, **QUIET)[
            "span"
        ]
        assert worst_z(draws.square().sum(-1), [0.800, 0.604, 0.335, 0.261], 0.002) < LIMIT


def test_new_frames_are_uniform():
    assert independent_z(tmb.stiefel(5000, 5, 2).detach(), 0.0) < LIMIT


def test_bad_arguments_are_named():
    module = Density(lambda m: m.x.sum(), x=-torch.ones(2))
    with pytest.raises(ValueError, match="x does not satisfy"):
        tmb.constrain(module, "x", constraints.positive)
    with pytest.raises(ValueError, match="name='y'"):
        tmb.constrain(module, "y", constraints.positive)
    with pytest.raises(ValueError, match="Lower k"):
        tmb.stiefel(2, 3)
    drifted = Tilted(4, 2)
    drifted.frame.data += 0.1
    with pytest.raises(ValueError, match="frame has left its manifold.*keep_on_manifold"):
        tmb.sample(drifted, **BRIEF)
