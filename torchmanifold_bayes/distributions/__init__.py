"""torch distributions on spheres and frames. Every density is relative to the uniform distribution."""

from .bingham import Bingham, ordered_bingham
from .frames import MatrixAngularCentralGaussian, UniformStiefel
from .matrix import MatrixBingham, MatrixBinghamVonMisesFisher, MatrixLangevin
from .rotations import MatrixFisher
from .von_mises_fisher import VonMisesFisher

__all__ = [
    "Bingham",
    "MatrixAngularCentralGaussian",
    "MatrixBingham",
    "MatrixBinghamVonMisesFisher",
    "MatrixFisher",
    "MatrixLangevin",
    "UniformStiefel",
    "VonMisesFisher",
    "ordered_bingham",
]
