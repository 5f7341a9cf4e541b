"""The spaces in which a parameter's coordinates may lie, as inference sees them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .frames import nearest_rotation, polar
from .givens import angle_count
from .grassmann import graph_chart, graph_coordinates
from .stiefel import cayley_chart, cayley_coordinates


class Manifold:
    """By itself, Euclidean space. `name` is what checkpoints know it by."""

    name, is_flat, is_subspace, is_vector = "free", True, False, False

    def nearest(self, point: Tensor) -> Tensor:
        return point

    def dimension(self, shape: Sequence[int]) -> int:
        return math.prod(shape)


class Frames(Manifold):
    """The Stiefel manifold, of points `(..., n, k)`. `chart` is centred on the first axes, and `coordinates` inverts it."""

    name, is_flat = "stiefel", False
    chart, coordinates = staticmethod(cayley_chart), staticmethod(cayley_coordinates)

    def nearest(self, point: Tensor) -> Tensor:
        return polar(point)

    def dimension(self, shape: Sequence[int]) -> int:
        return math.prod(shape[:-2]) * angle_count(*shape[-2:])


class Rotations(Frames):
    def nearest(self, point: Tensor) -> Tensor:
        return nearest_rotation(point)


class Subspaces(Frames):
    """The Grassmann manifold, whose points are held as frames."""

    name, is_subspace = "grassmann", True
    chart, coordinates = staticmethod(graph_chart), staticmethod(graph_coordinates)

    def dimension(self, shape: Sequence[int]) -> int:
        return math.prod(shape[:-2]) * (shape[-2] - shape[-1]) * shape[-1]


class Sphere(Manifold):
    """Of unit vectors `(..., n)`. Inference moves them as frames of one column."""

    name, is_flat, is_vector = "sphere", False, True

    def nearest(self, point: Tensor) -> Tensor:
        return torch.nn.functional.normalize(point, dim=-1)


EUCLIDEAN, STIEFEL, ROTATIONS, GRASSMANN, SPHERE = Manifold(), Frames(), Rotations(), Subspaces(), Sphere()
BY_NAME = {manifold.name: manifold for manifold in (EUCLIDEAN, STIEFEL, GRASSMANN)}
"""Pickled guides of earlier releases hold the names."""
