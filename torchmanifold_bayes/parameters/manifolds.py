"""geoopt manifolds for frames and subspaces, and parameters on them."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .. import _torch_private as private
from .. import geometry
from .._checks import has_values, is_cheap_to_read, require_count, require_frame_shape, require_real
from ..geometry.frames import (
    nearest_rotation,
    orthonormality_error,
    widened,
    with_positive_determinant,
    without_autocast,
)
from ..geometry.manifolds import EUCLIDEAN, GRASSMANN, ROTATIONS, SPHERE, STIEFEL, Manifold

with warnings.catch_warnings():
    # geoopt scripts its helpers with the deprecated torch.jit when it is imported.
    warnings.filterwarnings("ignore", message=".*torch.jit.*")
    import geoopt as geoopt

_FIRST_CHECKS, _ACCELERATOR_CHECK_PERIOD = 10, 100
"""Updates. A wrong optimiser shows in the first few, and later checks only make an accelerator wait."""


def _tolerance(dtype: torch.dtype) -> float:
    return max(2e-4, 4 * torch.finfo(dtype).eps)


class _FrameManifold:
    """What the two manifolds share, in the method names that geoopt fixes."""

    def projx(self, x: Tensor) -> Tensor:
        return geometry.polar(x)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return geometry.orthonormalize(x + u)

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        frames = geometry.uniform_frames(*geoopt.utils.size2shape(*size), dtype=dtype, device=device)
        return geoopt.ManifoldTensor(frames, manifold=self)

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> tuple[bool, str | None]:
        if not has_values(x) or orthonormality_error(x).max() <= _tolerance(x.dtype):
            return True, None
        return False, "its columns are not orthonormal; step it with tmb.keep_on_manifold(optimizer)"


class Stiefel(_FrameManifold, geoopt.EuclideanStiefel):
    """geoopt's Euclidean Stiefel manifold, with uniform draws and an exact exponential map."""

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return geometry.stiefel_geodesic(x, u, metric="euclidean")[0]


class SpecialOrthogonal(Stiefel):
    """The square frames of determinant +1. Steps along the manifold cannot leave them."""

    name = "SpecialOrthogonal"

    def projx(self, x: Tensor) -> Tensor:
        return nearest_rotation(x)

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        frames = geometry.uniform_frames(*geoopt.utils.size2shape(*size), dtype=dtype, device=device)
        return geoopt.ManifoldTensor(with_positive_determinant(frames), manifold=self)

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> tuple[bool, str | None]:
        if has_values(x) and _is_reflection(x):
            return False, "its determinant is negative"
        return super()._check_point_on_manifold(x, **tolerances)


def _is_reflection(frame: Tensor) -> bool:
    return bool((torch.linalg.det(widened(frame.detach())) < 0).any())


def is_oriented(parameter: Tensor) -> bool:
    return isinstance(getattr(parameter, "manifold", None), SpecialOrthogonal)


class Grassmann(_FrameManifold, geoopt.Manifold):
    """The k-dimensional subspaces of Rⁿ, each held as any `(n, k)` frame that spans it.

    >>> subspace = geoopt.ManifoldParameter(torch.eye(5, 2), manifold=Grassmann())
    """

    name = "Grassmann"
    ndim = 2
    reversible = False

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return geometry.grassmann_tangent(x, u)

    egrad2rgrad = proju

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        return (u * (u if v is None else v)).sum((-2, -1), keepdim=keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return geometry.grassmann_geodesic(x, u)[0]

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return geometry.grassmann_log(x, y)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        distance = geometry.geodesic_distance(x, y)
        return distance[..., None, None] if keepdim else distance

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        tangent = bool((x.mT @ u).abs().max() <= atol + rtol * u.abs().max())
        return tangent, None if tangent else "`x^T u != 0`"


def frame_parameter(frame: Tensor, subspace: bool = False, oriented: bool = False) -> Tensor:
    manifold = Grassmann() if subspace else SpecialOrthogonal() if oriented else Stiefel()
    return geoopt.ManifoldParameter(frame.contiguous(), manifold=manifold)


def stiefel(
    *shape: int, generator: Generator | None = None, dtype: torch.dtype | None = None, device: Any = None
) -> Tensor:
    """A `geoopt.ManifoldParameter` of shape `(..., n, k)` with orthonormal columns, drawn uniformly.

    Like torch's own layers, it starts from the global random state unless given a `generator`.

    >>> frame, one_per_group = stiefel(30, 4), stiefel(6, 30, 4)
    """
    return frame_parameter(geometry.uniform_frames(*shape, generator=generator, dtype=dtype, device=device))


def grassmann(
    *shape: int, generator: Generator | None = None, dtype: torch.dtype | None = None, device: Any = None
) -> Tensor:
    """As `stiefel`, for a subspace: the model must depend on the span alone, not on the basis.

    >>> subspace = grassmann(30, 4)
    """
    return frame_parameter(
        geometry.uniform_frames(*shape, generator=generator, dtype=dtype, device=device), True
    )


def special_orthogonal(
    n: int,
    *sizes: int,
    batch_shape: Sequence[int] = (),
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
    device: Any = None,
) -> Tensor:
    """As `stiefel`, for rotations `(..., n, n)`; one size is enough for one. Their determinant stays +1.

    Their prior is uniform. `batch_shape` puts more dimensions in front.

    >>> pose, one_per_camera = special_orthogonal(3), special_orthogonal(6, 3, 3)
    """
    shape = *batch_shape, n, *(sizes or [n])
    if shape[-2] != require_count("n", shape[-1], 2):
        raise ValueError(
            f"A rotation is square, but the sizes end in {shape[-2:]}. For a batch, write special_orthogonal"
            f"{(n, *sizes, shape[-1])}, or special_orthogonal({shape[-1]}, batch_shape={(n, *sizes[:-1])})."
        )
    frames = geometry.uniform_frames(*shape, generator=generator, dtype=dtype, device=device)
    return frame_parameter(with_positive_determinant(frames), oriented=True)


def axes_parameter(*shape: int, subspace: bool = False) -> Tensor:
    """A frame parameter at the first coordinate axes, for models whose start comes from the data."""
    require_frame_shape(*shape[-2:])
    return frame_parameter(torch.eye(*shape[-2:]).expand(shape).clone(), subspace)


def manifold_of(parameter: Tensor, name: str) -> Manifold:
    manifold = getattr(parameter, "manifold", None)
    if manifold is None or isinstance(manifold, geoopt.Euclidean):
        return EUCLIDEAN
    require_real(name, parameter.dtype)
    if isinstance(manifold, Grassmann):
        return GRASSMANN
    if isinstance(manifold, geoopt.Stiefel):
        return ROTATIONS if is_oriented(parameter) else STIEFEL
    if isinstance(manifold, geoopt.Sphere) and manifold.projector is None:
        return SPHERE
    raise ValueError(f"{name} lies on {manifold}, which is not supported. Use Stiefel, Grassmann or Sphere.")


def require_on_manifold(parameter: Tensor, name: str) -> None:
    manifold = manifold_of(parameter, name)
    if manifold.is_flat or not has_values(parameter):
        return
    with without_autocast(parameter):
        frame = parameter.detach()
        error = float(orthonormality_error(frame.unsqueeze(-1) if manifold.is_vector else frame).max())
    if not error <= _tolerance(parameter.dtype):
        raise ValueError(
            f"{name} has left its manifold: its columns are {error:.1e} from orthonormal. A plain optimiser "
            "does that: use tmb.keep_on_manifold(optimizer) or a geoopt optimiser. `parameter.data = "
            "tmb.geometry.polar(parameter.data)` puts it back."
        )
    if is_oriented(parameter) and _is_reflection(parameter):
        raise ValueError(f"{name} is a rotation, but its determinant is negative; negate one of its columns.")


def watch_manifold(parameter: Tensor, name: str) -> None:
    """`require_on_manifold` for forward passes: once per update, and sparingly where it would synchronise."""
    if torch.compiler.is_compiling() or not isinstance(parameter, geoopt.ManifoldParameter):
        return
    # A fused optimiser leaves the version as it was. A CPU looks at the numbers instead. Elsewhere, every pass that may
    # lead to a step counts as an update.
    seen, is_cheap = vars(parameter), is_cheap_to_read(parameter)
    mark = (
        private.version(parameter),
        float(parameter.detach().sum(dtype=torch.float64)) if is_cheap else None,
    )
    has_changed, updates = (
        mark != seen.get("_checked") or seen.get("_may_be_stepped", False),
        seen.get("_updates", 0),
    )
    if has_changed and (is_cheap or updates < _FIRST_CHECKS or not updates % _ACCELERATOR_CHECK_PERIOD):
        require_on_manifold(parameter, name)
    is_learning = parameter.requires_grad and (torch.is_grad_enabled() or parameter.grad is not None)
    seen.update(_checked=mark, _updates=updates + has_changed, _may_be_stepped=is_learning and not is_cheap)
