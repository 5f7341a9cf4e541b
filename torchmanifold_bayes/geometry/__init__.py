"""Batched, differentiable functions of frames `(..., n, k)` and of the subspaces that they span."""

from .conway import conway_embed, conway_matrix, conway_nearest
from .frames import orthonormalize, polar, uniform_frames
from .givens import frame_to_givens, givens_log_volume, givens_pairs, givens_to_frame
from .grassmann import grassmann_geodesic, grassmann_log, grassmann_tangent
from .stiefel import stiefel_geodesic, stiefel_tangent
from .subspaces import geodesic_distance, karcher_mean, principal_angles, projection_distance, projection_mean

__all__ = [
    "conway_embed",
    "conway_matrix",
    "conway_nearest",
    "frame_to_givens",
    "geodesic_distance",
    "givens_log_volume",
    "givens_pairs",
    "givens_to_frame",
    "grassmann_geodesic",
    "grassmann_log",
    "grassmann_tangent",
    "karcher_mean",
    "orthonormalize",
    "polar",
    "principal_angles",
    "projection_distance",
    "projection_mean",
    "stiefel_geodesic",
    "stiefel_tangent",
    "uniform_frames",
]
