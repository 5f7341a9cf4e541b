import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

from tests.support import DOUBLE, LIMIT, frames, independent_z
from torchmanifold_bayes import geometry as G
from torchmanifold_bayes.geometry.frames import completion, from_basis, to_basis
from torchmanifold_bayes.geometry.grassmann import graph_chart
from torchmanifold_bayes.geometry.stiefel import cayley_chart

shapes = st.integers(2, 9).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, n)))


def close(a, b, tolerance=1e-9):
    torch.testing.assert_close(a, torch.as_tensor(b, dtype=a.dtype).expand_as(a), atol=tolerance, rtol=0)


def test_uniform_frames_have_uniform_moments():
    draws = frames(20_000, 5, 2)
    assert independent_z(draws, 0.0) < LIMIT and independent_z(draws.square(), 0.2) < LIMIT


@pytest.mark.parametrize("metric", ["canonical", "euclidean"])
@given(shapes, st.floats(0, 30))
def test_geodesic_stays_on_the_manifold_and_returns_its_velocity(metric, shape, time):
    start = frames(3, *shape)
    velocity = G.stiefel_tangent(start, torch.randn_like(start))
    point, end = G.stiefel_geodesic(start, velocity, time, metric=metric)
    close(point.mT @ point, torch.eye(shape[1]))
    ahead, behind = (G.stiefel_geodesic(start, velocity, time + h, metric=metric)[0] for h in (1e-5, -1e-5))
    close(end, (ahead - behind) / 2e-5, 1e-5)


def test_euclidean_geodesic_has_no_tangent_acceleration():
    start = frames(6, 3)
    velocity = G.stiefel_tangent(start, torch.randn_like(start))
    a, b, c = (G.stiefel_geodesic(start, velocity, 0.7 + h, metric="euclidean")[0] for h in (-1e-4, 0, 1e-4))
    close(G.stiefel_tangent(b, (a - 2 * b + c) / 1e-8), 0.0, 1e-5)


def test_grassmann_geodesic_matches_the_svd_formula_and_log_inverts_it():
    start = frames(7, 3)
    velocity = 0.3 * G.grassmann_tangent(start, torch.randn_like(start))
    u, s, vh = torch.linalg.svd(velocity, full_matrices=False)
    point, end = G.grassmann_geodesic(start, velocity)
    close(point, (start @ vh.T * s.cos() + u * s.sin()) @ vh)
    close(end, (u * s.cos() - start @ vh.T * s.sin()) * s @ vh)
    close(G.grassmann_log(start, point), velocity)
    close(G.geodesic_distance(start, point), s.norm())


def test_tiny_angles_are_accurate():
    first, second = torch.eye(4, 2, **DOUBLE), torch.eye(4, 2, **DOUBLE)
    second[2, 0] = 1e-12
    assert G.principal_angles(first, second)[1] == pytest.approx(1e-12, rel=1e-6)


def test_projection_distance_matches_projectors_of_different_ranks():
    a, b = frames(6, 2), frames(6, 3, seed=1)
    close(G.projection_distance(a, b), (a @ a.T - b @ b.T).norm() / 2**0.5)
    close((G.conway_embed(a) - G.conway_embed(b)).norm(), 2**0.5 * G.projection_distance(a, b))


@pytest.mark.parametrize("n", [6, 300])
def test_means_are_stationary(n):
    cloud = G.polar(torch.eye(n, 2, **DOUBLE) + 0.5 / n**0.5 * torch.randn(30, n, 2, **DOUBLE))
    close(G.grassmann_log(G.karcher_mean(cloud), cloud).mean(0), 0.0, 1e-8)
    top = torch.linalg.eigh((cloud @ cloud.mT).sum(0))[1][:, -2:]
    close(G.projection_distance(G.projection_mean(cloud), top), 0.0, 1e-8)


@pytest.mark.parametrize("values", [[1, 1, 1], [2, 2, 0.5]])
def test_polar_gradient_is_right_at_orthonormal_input_and_at_ties(values):
    assert gradcheck(G.polar, (frames(5, 3) * torch.tensor(values)).requires_grad_())


@pytest.mark.parametrize("shape", [(3, 2), (4, 4), (5, 1), (70, 3), (1100, 2)])
@pytest.mark.parametrize("blocked", [False, True])
def test_givens_matches_a_product_of_rotations(shape, blocked, monkeypatch):
    monkeypatch.setattr("torchmanifold_bayes.geometry.scan.is_cheap_to_read", lambda tensor: not blocked)
    n, k = shape
    pairs = G.givens_pairs(n, k).tolist()
    angles = (
        torch.rand(len(pairs), **DOUBLE) * 0.2 - 0.1 if n > 10 else torch.rand(len(pairs), **DOUBLE) * 3 - 1.5
    )
    expected = torch.eye(n, k, **DOUBLE)
    for (i, j), angle in reversed(list(zip(pairs, angles.tolist(), strict=True))):
        c, s = math.cos(angle), math.sin(angle)
        expected[[i, j]] = torch.stack([c * expected[i] - s * expected[j], s * expected[i] + c * expected[j]])
    close(G.givens_to_frame(angles, n, k), expected)
    close(G.frame_to_givens(expected), angles)
    assert gradcheck(lambda a: G.givens_to_frame(a, n, k), angles.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("poles", [1, 3, 60])
def test_givens_is_stable_at_poles(poles):
    angles = 0.1 * torch.randn(197, **DOUBLE)
    angles[torch.randperm(197)[:poles]] = math.pi / 2
    # Under vmap the scan always goes by blocks.
    close(
        G.givens_to_frame(angles, 100, 2),
        torch.vmap(G.givens_to_frame, (0, None, None))(angles[None], 100, 2)[0],
        1e-13,
    )


def log_gram_volume(function, point):
    """The volume element of a map into frames, in the metric that counts each rotation plane once."""
    frame, jacobian = function(point), torch.autograd.functional.jacobian(function, point)
    weighted = torch.einsum("ab,bkp->akp", torch.eye(len(frame), **DOUBLE) - frame @ frame.T / 2, jacobian)
    return torch.logdet(jacobian.flatten(0, 1).T @ weighted.flatten(0, 1)) / 2


def test_givens_volume_matches_the_jacobian():
    angles = torch.rand(9, **DOUBLE) * 2 - 1
    close(G.givens_log_volume(angles, 5, 3), log_gram_volume(lambda a: G.givens_to_frame(a, 5, 3), angles))


@pytest.mark.parametrize(("chart", "size"), [(cayley_chart, 3), (graph_chart, 2)])
def test_local_charts_integrate_to_one(chart, size):
    proposal = torch.distributions.Cauchy(torch.zeros(size, **DOUBLE), 2.0)
    points = proposal.sample((200_000,))
    assert independent_z((chart(points, 3, 2)[1] - proposal.log_prob(points).sum(1)).exp(), 1.0) < LIMIT


@given(shapes)
def test_completion_is_a_rotation_that_starts_with_the_frame(shape):
    frame, eye = frames(*shape), torch.eye(shape[0], **DOUBLE)
    rotation = from_basis(completion(frame), eye)
    close(rotation[:, : shape[1]], frame)
    close(to_basis(completion(frame), rotation), eye)


def test_conway_points_lie_on_one_sphere_and_invert():
    center = G.conway_embed(torch.eye(5, **DOUBLE)) / 2
    for dimension in (1, 2, 4):
        frame = frames(5, dimension)
        close((G.conway_embed(frame) - center).norm(), 5**0.5 / 2)
        for rule in ("nearest", "trace"):
            basis, found = G.conway_nearest(G.conway_embed(frame) + 1e-3 * torch.randn(15), rule=rule)
            assert found == dimension and G.projection_distance(basis[:, :dimension], frame) < 0.01
