"""Parametrisations of orthonormal matrices."""

import copy
import math
import weakref
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import geometry
from ..geometry.cholesky_qr import quick_product, quickly_orthonormal, sound_inverse
from ..geometry.frames import from_basis, nearest_rotation, to_basis, widened, with_positive_determinant
from ..geometry.givens import angle_count, cosine_powers
from .basis import store_basis, stored_basis
from .charts import Chart
from .manifolds import watch_manifold
from .placing import placed_setting
from .reuse import reused

_RADIUS_SD = 0.1
_MOST_PENDING = 3
"""With so many of a layer's products in live graphs it is in a loop, where one weight for all steps is cheaper."""
_pending: weakref.WeakKeyDictionary[Chart, weakref.WeakSet[Any]] = weakref.WeakKeyDictionary()


class FrameChart(Chart):
    """A map to a tall frame, and from there to the value's own layout: tall, wide, a vector or a kernel."""

    shape: tuple[int, ...]
    layout: str
    n: int
    k: int
    wide: bool
    subspace = False
    oriented = False
    is_reused_in_training = True
    blocks = 1
    """The value's rows are so many frames, one above another."""
    # Whether the chart adds nothing to the model, so that inference may move the frame itself instead.
    transparent = True

    def bound_to(self, value: Tensor, layout: str = "matrix", blocks: int = 1) -> Self:
        """A copy for values of this shape. `layout` is "matrix", "vector" or "kernel" (rows flattened)."""
        chart = copy.deepcopy(self)
        chart.layout = "vector" if value.ndim == 1 else layout
        chart.shape = tuple(value.shape[{"matrix": -2, "vector": -1, "kernel": 0}[chart.layout] :])
        chart.blocks, rows, columns = blocks, chart.shape[0] // blocks, math.prod(chart.shape[1:])
        chart.n, chart.k, chart.wide = max(rows, columns), min(rows, columns), rows < columns
        return chart.to(value.device, value.dtype)

    def orient(self) -> None:
        """Keep a square frame's determinant at +1."""
        self.oriented = True

    def arrange(self, frame: Tensor) -> Tensor:
        lead = frame.shape[: -2 if self.blocks == 1 else -3]
        return (frame.mT if self.wide else frame).reshape(lead + self.shape).contiguous()

    def tall(self, value: Tensor) -> Tensor:
        matrix = value.reshape(*value.shape[: -len(self.shape)], self.shape[0], -1)
        matrix = matrix if self.blocks == 1 else matrix.unflatten(-2, (self.blocks, -1))
        return matrix.mT if self.wide else matrix

    def frame(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def coordinates(self, frame: Tensor) -> Tensor:
        return frame

    def forward(self, raw: Tensor) -> Tensor:
        is_reused = self.is_reused_in_training or not torch.is_grad_enabled()
        return reused(self._value, raw) if is_reused else self._value(raw)

    def _value(self, raw: Tensor) -> Tensor:
        return self.arrange(self.frame(raw))

    def right_inverse(self, value: Tensor) -> Tensor:
        return self.coordinates(geometry.polar(self.tall(value))).contiguous()

    def log_measure(self, raw: Tensor) -> Tensor:
        # Independent normal entries have a uniform polar or QR factor; this variance keeps them near it.
        return -0.5 * self.n * raw.square()

    def reflect(self, raw: Tensor, column: Tensor) -> Tensor:
        """Coordinates of equal measure in the other component of O(n). `column` marks the one to negate."""
        return torch.where(column.unsqueeze(-2), -raw, raw)


class Embedded(FrameChart):
    """The coordinates are the frame itself, which geoopt or a geodesic kernel keeps orthonormal."""

    def forward(self, raw: Tensor) -> Tensor:
        watch_manifold(raw, "An orthonormal weight")
        # A tall frame is its own value, and there is nothing to reuse.
        return super().forward(raw) if self.wide else self._value(raw)

    def frame(self, raw: Tensor) -> Tensor:
        return raw


class GramSchmidt(FrameChart):
    """The Q factor of a free matrix: the cheapest map that any optimiser may step."""

    def frame(self, raw: Tensor) -> Tensor:
        frame = quickly_orthonormal(raw, self.wide)
        return with_positive_determinant(frame) if self.oriented else frame

    def _inverse(self, raw: Tensor) -> Tensor | None:
        return sound_inverse(raw)

    def product(self, rows: Tensor, raw: Tensor) -> Tensor | None:
        """`rows` through the weight without forming it, if that is quicker."""
        pending = _pending.setdefault(self, weakref.WeakSet())
        if self.oriented or self.blocks > 1 or len(pending) >= _MOST_PENDING:
            return None
        output = quick_product(rows, raw, lambda raw: reused(self._inverse, raw, differentiable=False))
        if output is not None and output.grad_fn is not None:
            node: Any = output.grad_fn
            pending.add(node if rows.ndim == 2 else node.next_functions[0][0])
        return output


class Polar(FrameChart):
    """Parametrise an orthonormal `(..., n, k)` matrix as the polar factor Z(ZᵀZ)^−½ of a free matrix.

    Sampling gives Z independent normal entries, under which the frame is uniform. Wide matrices get
    orthonormal rows. The start is the orthonormal matrix nearest to the current value.

    >>> layer = tmb.constrain(torch.nn.Linear(2, 5), "weight", tmb.Polar())
    """

    def frame(self, raw: Tensor) -> Tensor:
        return nearest_rotation(raw) if self.oriented else geometry.polar(raw)


class Givens(FrameChart):
    """Parametrise an orthonormal `(..., n, k)` matrix by nk − k(k + 1)/2 rotation angles.

    By default the chart covers the whole manifold with no cut: each longitude is the direction of a point
    in the plane whose radius is held near 1, and a square frame has one more coordinate for its determinant.

    Args:
        half_range: keep longitudes in (−π/2, π/2), which leaves one of the 2ᵏ choices of column signs.
            Use it only if the model ignores those signs; the start may have its signs changed.
        center: the `(..., n, k)` frame at which all angles are zero. It moves the chart's poles, where
            sampling is slow, away from a posterior that lies near this frame.
        prior: a distribution of the angles, or a function from angles `(..., count)` to log densities. It
            replaces the uniform measure, and a mode is then the mode of the density in these angles.

    >>> layer = tmb.constrain(torch.nn.Linear(2, 5), "weight", tmb.Givens(half_range=True))
    """

    def __init__(
        self,
        *,
        half_range: bool = False,
        center: Tensor | None = None,
        prior: Distribution | Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.half_range, self.prior = half_range, prior
        self.transparent = prior is None and not half_range
        self.centered = center is not None
        if center is not None:
            center = torch.as_tensor(center).detach()
            center = center.unsqueeze(-1) if center.ndim == 1 else center
            store_basis(
                self, geometry.polar((center.mT if center.shape[-2] < center.shape[-1] else center).double())
            )

    def bound_to(self, value: Tensor, layout: str = "matrix", blocks: int = 1) -> Self:
        chart = super().bound_to(value, layout, blocks)
        if self.centered and stored_basis(chart)[1].shape[-2:] != (chart.n, chart.k):
            raise ValueError(f"center must have the parameter's shape, {chart.shape}.")
        return chart

    def orient(self) -> None:
        turn = stored_basis(self)[0] if self.centered else None
        if turn is not None and not turn.is_meta and (torch.linalg.det(turn) < 0).any():
            raise ValueError(
                "The center of a rotation's angles must be a rotation too; negate one of its columns."
            )
        super().orient()

    @property
    def signed(self) -> bool:
        """Whether the last coordinate's sign is the determinant."""
        return self.n == self.k and not self.half_range and not self.oriented

    def _longitudes(self, device: torch.device) -> Tensor:
        """Where the angles that are directions in a plane stand in the list of angles."""
        i = torch.arange(0 if self.half_range else min(self.k, self.n - 1), device=device)
        return i * self.n - i * (i + 1) // 2

    def _parts(self, raw: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        count, slots = angle_count(self.n, self.k), self._longitudes(raw.device)
        return raw[..., :count], slots, raw[..., count : count + len(slots)], raw[..., slots]

    def _angles(self, raw: Tensor) -> Tensor:
        stretched, slots, x, y = self._parts(raw)
        # Mercator's latitude: its slope and its cosine are both sech(u).
        return (2 * (stretched / 2).tanh().atan()).index_copy(-1, slots, torch.atan2(y, x))

    def frame(self, raw: Tensor) -> Tensor:
        dtype, raw = raw.dtype, raw.to(torch.promote_types(raw.dtype, torch.float32))
        frame = geometry.givens_to_frame(self._angles(raw), self.n, self.k).to(dtype)
        if self.signed:
            last = frame[..., -1:]
            frame = torch.cat([frame[..., :-1], torch.where(raw[..., -1:, None] < 0, -last, last)], -1)
        if not self.centered:
            return frame
        return from_basis(tuple(map(widened, stored_basis(self))), widened(frame)).to(dtype)

    def angles(self, value: Tensor) -> Tensor:
        """The angles `(..., count)` of values in this chart, with its centre and range."""
        return self._read_angles(self.tall(value))[0]

    def _read_angles(self, frame: Tensor) -> tuple[Tensor, Tensor]:
        if self.centered:
            frame = to_basis(tuple(factor.to(frame.dtype) for factor in stored_basis(self)), frame)
        return geometry.frame_to_givens(frame, half_range=self.half_range), frame

    def coordinates(self, frame: Tensor) -> Tensor:
        angles, local = self._read_angles(frame.double())
        slots = self._longitudes(frame.device)
        stretched = angles.clamp(-math.pi / 2 + 1e-9, math.pi / 2 - 1e-9).tan().asinh()
        parts = [stretched.index_copy(-1, slots, angles[..., slots].sin()), angles[..., slots].cos()]
        if self.signed:
            parts.append(torch.linalg.det(local).sign().unsqueeze(-1))
        return torch.cat(parts, -1).to(frame.dtype)

    def log_prior(self, raw: Tensor) -> Tensor | None:
        if self.prior is None:
            return None
        angles = self._angles(raw)
        is_law = isinstance(self.prior, Distribution)
        return placed_setting(self, "prior", angles).log_prob(angles) if is_law else self.prior(angles)  # type: ignore[operator]

    def log_measure(self, raw: Tensor) -> Tensor:
        stretched, slots, x, y = self._parts(raw)
        log_cos = math.log(2) - torch.logaddexp(stretched, -stretched)
        prior = self.log_prior(raw)
        if prior is None:
            log_cos = log_cos * (cosine_powers(self.n, self.k, raw.device) + 1)
        radius = torch.hypot(x, y)
        ring = (
            -0.5 * ((radius - 1) / _RADIUS_SD).square() - (radius * _RADIUS_SD * math.sqrt(2 * math.pi)).log()
        )
        total = log_cos.index_copy(-1, slots, ring).sum(-1)
        if prior is not None:
            total = total + prior.reshape(*total.shape, -1).sum(-1)
        return total - 0.5 * raw[..., -1].square() if self.signed else total

    def reflect(self, raw: Tensor, column: Tensor) -> Tensor:
        return torch.cat([raw[..., :-1], -raw[..., -1:]], -1) if self.signed else raw
