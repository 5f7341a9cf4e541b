"""The matrix Langevin law on rotations of space."""

import torch
from torch import Generator, Tensor

from ..geometry.frames import identity, nearest_rotation
from .base import ManifoldDistribution
from .bingham import Bingham
from .normalizers import bingham_log_normalizer


def _quadratic_form(field: Tensor) -> Tensor:
    """K `(..., 4, 4)` with qᵀKq = tr(fieldᵀR) for the rotation R of the quaternion q = (w, x, y, z)."""
    trace, skew = field.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None], field - field.mT
    axis = torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1).unsqueeze(-1)
    lower = torch.cat([axis, field + field.mT - trace * identity(3, field)], -1)
    return torch.cat([torch.cat([trace, axis.mT], -1), lower], -2)


class MatrixFisher(ManifoldDistribution):
    """The density ∝ exp(tr(fieldᵀR)) on rotations `(..., 3, 3)`, for any `field` `(..., 3, 3)`.

    It is `MatrixLangevin` without the reflections. Minus `log_prob` is a loss for a head that predicts a rotation by nine
    free numbers, and its normaliser is right to 10⁻⁸.

    >>> law = MatrixFisher(8 * torch.eye(3))
    >>> log_density = law.log_prob(law.sample((10,)))
    """

    def __init__(self, field: Tensor) -> None:
        if field.shape[-2:] != (3, 3):
            raise ValueError(f"field must have shape (..., 3, 3), but has {tuple(field.shape)}.")
        self.field = field
        super().__init__(field.shape[:-2], (3, 3))

    @property
    def mode(self) -> Tensor:
        return nearest_rotation(self.field)

    def log_prob(self, value: Tensor) -> Tensor:
        field = self.field.double()
        normalizer = bingham_log_normalizer(torch.linalg.eigvalsh(_quadratic_form(field)))
        return ((field * value).sum((-2, -1)) - normalizer).to(
            torch.promote_types(self.field.dtype, value.dtype)
        )

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        quaternion = Bingham(_quadratic_form(self.field.double()))._draw(shape, generator).unsqueeze(-2)
        real, axis = quaternion[..., :1], quaternion[..., 1:]
        eye = identity(3, axis).expand(*shape, 3, 3)
        cross = torch.linalg.cross(eye, axis.expand_as(eye))
        return ((2 * real.square() - 1) * eye + 2 * axis.mT @ axis + 2 * real * cross).to(self.field.dtype)
