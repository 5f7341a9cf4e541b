"""Where a prior has its mass, and whether it suits a parameter."""

from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as D
from torch.distributions import constraints

from ...distributions.base import ManifoldDistribution
from ...parameters.bounds import Bounds, own_range
from ...parameters.constrain import chart_of, stored_tensor
from ...parameters.frame_charts import FrameChart

_SIMPLEX = type(constraints.simplex)
"""A copy of a module has its own instance of the constraint."""


def _support(prior: D.Distribution) -> Any:
    try:
        support: Any = prior.support
    except NotImplementedError:
        return constraints.real
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return constraints.real if support is None or constraints.is_dependent(support) else support


def _through_transforms(prior: D.TransformedDistribution) -> Bounds | None:
    """torch reports the last transform's range, which for a shift is everything."""
    ends = interval_of(prior.base_dist)
    try:
        for transform in prior.transforms if ends else ():
            assert ends is not None
            _ = transform.sign  # Only monotone maps have one.
            first, second = (transform(end) for end in ends)
            ends = torch.minimum(first, second), torch.maximum(first, second)
    except (NotImplementedError, RuntimeError):
        return None
    return None if ends is None or any(end.isnan().any() for end in ends) else ends


def interval_of(prior: D.Distribution) -> Bounds | None:
    """The ends of each entry's support, or None if the support is no box."""
    if isinstance(prior, D.Independent):
        return interval_of(prior.base_dist)
    if isinstance(prior, D.MixtureSameFamily):
        parts, place = prior.component_distribution, -1 - len(prior.event_shape)
        ends = interval_of(parts)
        if ends is None:
            return None
        lower, upper = (end.expand(parts.batch_shape + parts.event_shape) for end in ends)
        # Only a uniform component knows its own ends; the others' formulas would go on into their neighbours'.
        is_even = all((end.amin(place) == end.amax(place)).all() for end in (lower, upper))
        return (lower.amin(place), upper.amax(place)) if is_even or isinstance(parts, D.Uniform) else None
    is_generic = (
        isinstance(prior, D.TransformedDistribution)
        and type(prior).support is D.TransformedDistribution.support
    )
    if is_generic and (ends := _through_transforms(prior)):  # type: ignore[arg-type]
        return ends
    support = _support(prior)
    if support.is_discrete or support.event_dim:
        return None
    least, most = getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)
    device = next((end.device for end in (least, most) if isinstance(end, Tensor)), "cpu")
    return torch.as_tensor(least, device=device).detach(), torch.as_tensor(most, device=device).detach()


def require_shape(name: str, prior: D.Distribution, shape: torch.Size) -> None:
    """A prior with more dimensions than its parameter would broadcast against the chains."""
    own, event = prior.batch_shape + prior.event_shape, prior.event_shape
    fits = len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    if not fits or shape[len(shape) - len(event) :] != event:
        raise ValueError(
            f"The prior of {name} has shape {tuple(own)}, which does not broadcast to the parameter's {tuple(shape)}."
        )


def _require_support(name: str, prior: D.Distribution, is_simplex: bool, is_frame: bool) -> None:
    is_at_home = (is_simplex and isinstance(_support(prior), _SIMPLEX)) or (
        is_frame and isinstance(prior, ManifoldDistribution) and len(prior.event_shape) == 2
    )
    if not is_at_home and interval_of(prior) is None:
        raise ValueError(
            f"The prior of {name}, a {type(prior).__name__}, has a support that {name} cannot be kept to. "
            "Give it a continuous prior on an interval."
        )


class Restricted(D.Distribution):
    """A prior with no mass outside its support. Unchecked, torch's formulas go on past it."""

    def __init__(self, prior: D.Distribution, ends: Bounds) -> None:
        super().__init__(prior.batch_shape, prior.event_shape, validate_args=False)
        self.prior, (self.lower, self.upper) = prior, ends

    def log_prob(self, value: Tensor) -> Tensor:
        outside = (value < self.lower) | (value > self.upper)
        outside = outside.flatten(-len(self.event_shape)).any(-1) if self.event_shape else outside
        return self.prior.log_prob(value).masked_fill(outside, -torch.inf)


def checked_bounds(module: nn.Module, name: str, prior: D.Distribution) -> Bounds | None:
    """Refuse a prior that does not suit a parameter. Returns its ends, if they leave out some of that one's range."""
    stored, chart = stored_tensor(module, name), chart_of(module, name)
    # A parameter with a row for each of the data's has no shape until it has met them.
    if stored.numel():
        require_shape(name, prior, getattr(module, name).shape)
    is_frame = isinstance(chart, FrameChart) or hasattr(stored, "manifold")
    _require_support(name, prior, isinstance(getattr(chart, "constraint", None), _SIMPLEX), is_frame)
    ends, own = interval_of(prior), (-1.0, 1.0) if is_frame else own_range(chart) or (0.0, 1.0)
    return ends if ends and bool((ends[0] > own[0]).any() or (ends[1] < own[1]).any()) else None
