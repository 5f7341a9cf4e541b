"""`special_orthogonal`, on a target that would rather have the other determinant."""

import copy
import functools
import pickle

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, Density, frames, generator, importance_mean, moments, worst_z
from torchmanifold_bayes.geometry.frames import nearest_rotation, with_positive_determinant
from torchmanifold_bayes.parameters.manifolds import geoopt

FIELD = torch.diag(torch.tensor([3.0, 2.0, -1.0], **DOUBLE))
CHARTS = {
    "geoopt": lambda module: module,
    "polar": lambda module: tmb.constrain(module, "turn", tmb.Polar()),
    "givens": lambda module: tmb.constrain(module, "turn", tmb.Givens()),
    **{
        f"via {via}": functools.partial(tmb.nn.orthogonalize, name="turn", via=via)
        for via in ("qr", "geoopt", "givens")
    },
}
every_chart = pytest.mark.parametrize("chart", CHARTS)


def pull(module):
    return (FIELD * module.turn).sum()


def pulled(chart="geoopt"):
    return CHARTS[chart](Density(pull, turn=tmb.special_orthogonal(3, generator=generator(), **DOUBLE)))


def is_rotation(turns):
    return bool(((torch.linalg.det(turns) - 1).abs() < 1e-6).all())


@functools.cache
def exact_moments():
    uniform = with_positive_determinant(frames(200_000, 3, 3))
    return importance_mean(moments(uniform), (FIELD * uniform).sum((1, 2)))


@pytest.mark.parametrize(
    ("chart", "options"),
    [
        *((chart, {}) for chart in CHARTS),
        ("geoopt", {"kernel": tmb.kernels.Metropolis(), "draws": 600}),
        ("geoopt", {"kernel": tmb.kernels.NUTS(max_depth=3), "draws": 60}),
        ("geoopt", {"starts": 8}),
    ],
)
def test_draws_are_rotations_with_the_right_moments(chart, options):
    draws = tmb.sample(pulled(chart), **{"chains": 16, "warmup": 80, "draws": 150} | options | QUIET)["turn"]
    assert is_rotation(draws) and worst_z(moments(draws), *exact_moments()) < LIMIT


@every_chart
def test_modes_and_guides_are_rotations(chart):
    module = pickle.loads(pickle.dumps(pulled(chart)))
    for optimizer in (None, torch.optim.Adam):
        fitted = copy.deepcopy(module)
        tmb.fit_map(fitted, optimizer=optimizer, **QUIET)
        torch.testing.assert_close(fitted.turn.data, torch.eye(3, **DOUBLE), atol=0.01, rtol=0)
    for guide in (tmb.fit_laplace(module, **QUIET), tmb.fit_vi(module, steps=20, **QUIET)):
        assert is_rotation(guide.sample(100)["turn"])


@pytest.mark.parametrize("chart", ["geoopt", "polar", "via qr"])
def test_wild_steps_keep_the_determinant(chart):
    for kind in (torch.optim.Adam, geoopt.optim.RiemannianAdam):
        module = pulled(chart)
        optimizer = tmb.keep_on_manifold(kind(module.parameters(), 3.0))
        for _ in range(30):
            optimizer.zero_grad()
            (-module.log_prob()).backward()
            optimizer.step()
            assert is_rotation(module.turn)


def test_the_nearest_rotation_and_its_gradient():
    torch.testing.assert_close(nearest_rotation(FIELD), torch.eye(3, **DOUBLE))
    matrices = torch.randn(6, 3, 3, generator=generator(), **DOUBLE)
    assert (torch.linalg.det(matrices) < 0).any() and torch.autograd.gradcheck(
        nearest_rotation, matrices.requires_grad_()
    )
    assert is_rotation(tmb.special_orthogonal(4, batch_shape=(50,), **DOUBLE))


def test_what_would_change_the_determinant_is_refused():
    module = pulled()
    module.symmetries = lambda: [tmb.ColumnSigns("turn")]
    with pytest.warns(tmb.InferenceWarning, match="determinant"):
        assert is_rotation(tmb.fit_laplace(module, **QUIET).sample(50)["turn"])
    with pytest.raises(ValueError, match="center"):
        tmb.constrain(pulled(), "turn", tmb.Givens(center=FIELD))
    module.turn.data[:, 0] *= -1
    with pytest.raises(ValueError, match="turn is a rotation"):
        tmb.sample(module, **QUIET)
