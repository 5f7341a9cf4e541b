"""Charts for a parameter whose prior leaves it only part of its own range."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .charts import Bijection, Chart, DecreasingPositive, Positive

Bounds = tuple[Tensor, Tensor]
_INSET = 0.1
"""A start outside the bounds is moved inside by this share of their width, or of its own size."""
_CLEARANCE = 16 * torch.finfo(torch.float32).eps


def _between(raw: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the log slope, entry by entry, for bounds that may be infinite."""
    below, above = lower.isfinite(), upper.isfinite()
    low, high = lower.nan_to_num(0.0, 0.0, 0.0), upper.nan_to_num(0.0, 0.0, 0.0)
    width = torch.where(below & above, high - low, 1.0)
    exponent = torch.where(below ^ above, raw, 0.0)
    one_sided = torch.where(below, low + exponent.exp(), torch.where(above, high - exponent.exp(), raw))
    return (
        torch.where(below & above, low + width * raw.sigmoid(), one_sided),
        torch.where(below & above, width.log() + logsigmoid(raw) + logsigmoid(-raw), exponent),
    )


def _coordinate(value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    size = torch.minimum(upper - lower, torch.maximum(value.abs(), value.clamp(lower, upper).abs()))
    inset = _INSET * torch.where(size > 0, size, (upper - lower).clamp_max(1))
    value = torch.where(value <= lower, lower + inset, torch.where(value >= upper, upper - inset, value))
    rise, fall = (value - lower).log(), (upper - value).log()
    below, above = lower.isfinite(), upper.isfinite()
    return torch.where(below & above, rise - fall, torch.where(below, rise, torch.where(above, fall, value)))


class Bounded(Chart):
    """`right_inverse` moves a value that lies outside to just inside."""

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self.register_buffer("lower", lower, persistent=False)
        self.register_buffer("upper", upper, persistent=False)

    def _mapped(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        return _between(raw, self.lower, self.upper)

    def forward(self, raw: Tensor) -> Tensor:
        return self._mapped(raw)[0]

    def log_measure(self, raw: Tensor) -> Tensor:
        return self._mapped(raw)[1]

    def right_inverse(self, value: Tensor) -> Tensor:
        return _coordinate(value, self.lower, self.upper)

    def _margins(self, value: Tensor) -> tuple[Tensor | int, Tensor | int]:
        return 1, 1

    def clear_of_ends(self, value: Tensor) -> Tensor:
        """A mode often lies on a bound, and must not cross it as it is stored in another chart, or in float32."""
        above, below = self._margins(value)
        room = _CLEARANCE * value.abs().clamp_min(torch.finfo(torch.float32).tiny)
        return (value + (above - 1) * room).clamp(self.lower + above * room, self.upper - below * room)


class DecreasingBounded(Bounded):
    """From the last entry to the first, each lies above its own lower bound and the entry after it."""

    def _margins(self, value: Tensor) -> tuple[Tensor | int, Tensor | int]:
        """They differ from entry to entry, which parts ties too."""
        places = torch.arange(1, value.shape[-1] + 1, device=value.device)
        return places.flip(0), places

    def _floor(self, index: int, later: list[Tensor]) -> Tensor:
        return torch.maximum(self.lower[..., index], later[-1]) if later else self.lower[..., index]

    def _mapped(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = list[Tensor](), []
        for index in reversed(range(raw.shape[-1])):
            value, slope = _between(raw[..., index], self._floor(index, values), self.upper[..., index])
            values.append(value)
            slopes.append(slope)
        return torch.stack(values[::-1], -1), torch.stack(slopes, -1)

    def right_inverse(self, value: Tensor) -> Tensor:
        values, raws = list[Tensor](), []
        for index in reversed(range(value.shape[-1])):
            ends = self._floor(index, values), self.upper[..., index]
            raws.append(_coordinate(value[..., index], *ends))
            values.append(_between(raws[-1], *ends)[0])
        return torch.stack(raws[::-1], -1)


def own_range(chart: Chart | None) -> tuple[float | Tensor, float | Tensor] | None:
    """The interval to which a chart maps each entry, or None if its range is no box."""
    if chart is None:
        return -torch.inf, torch.inf
    if isinstance(chart, Positive | DecreasingPositive):
        return 0.0, torch.inf
    if isinstance(chart, Bijection) and chart.constraint.event_dim == 0:
        return getattr(chart.constraint, "lower_bound", -torch.inf), getattr(
            chart.constraint, "upper_bound", torch.inf
        )
    return None


def narrowed(name: str, chart: Chart | None, bounds: Bounds, like: Tensor) -> Chart | None:
    """A chart onto the part of this one's range that lies within the bounds, if there is such a chart."""
    own = own_range(chart)
    if own is None:
        return None
    lower, upper = (end.to(like).expand_as(like) for end in bounds)
    least, most = (torch.as_tensor(end, dtype=like.dtype, device=like.device) for end in own)
    lower, upper = lower.maximum(least), upper.minimum(most)
    if isinstance(chart, DecreasingPositive):
        upper = upper.cummin(-1).values
    if not (lower < upper).all():
        raise ValueError(
            f"The prior of {name} has no mass on the values that {name} can take; give it another."
        )
    return (DecreasingBounded if isinstance(chart, DecreasingPositive) else Bounded)(lower, upper)
