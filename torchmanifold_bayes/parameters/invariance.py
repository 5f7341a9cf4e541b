"""Testing numerically whether a target's density ignores a change of its values."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._random import as_generator, normal
from ..recording import Unrecordable, record
from .batched import Values
from .frame_charts import FrameChart
from .sites import Site
from .target import Target

_REACHES = (0.3, 0.01, 0.0)
"""The start may be symmetric by accident, so tests are made away from it: as far as the density stays finite."""
_ROUNDINGS, _JITTERS = 32, 16
"""A change is rounding if it is within this many roundings of the value, or this many times the effect of one."""
_NEGLIGIBLE = 1e-7


def _chart_term(site: Site, value: Tensor) -> Tensor:
    """A chart's own prior, and minus infinity for a value that it cannot take."""
    chart: Any = site.chart
    if isinstance(chart, FrameChart):
        return (
            value.new_zeros(())
            if chart.transparent
            else _total(chart.log_prior(chart.right_inverse(value)), value)
        )
    is_inside = torch.isclose(chart(chart.right_inverse(value)), value, 1e-3, 0.0).all()
    return value.new_zeros(()).masked_fill(~is_inside, -torch.inf)


def _total(term: Tensor | None, like: Tensor) -> Tensor:
    return like.new_zeros(()) if term is None else term.sum()


class Probe:
    """The density's terms at one generic point. They are kept apart, since a large one would hide a small one."""

    def __init__(self, target: Target) -> None:
        self.target, self.generator, self.data = target, as_generator(0, target.device), target.trial_data
        self.eps = torch.finfo(target.dtype).eps
        for reach in _REACHES:
            self.point = {
                s.name: s.displaced(reach * s.spread * normal(s.start, self.generator))
                for s in target.unknowns
            }
            self.terms = self.terms_at(self.point)
            if self.terms.isfinite().all():
                break

    def _parts(self, module: Any) -> list[Tensor]:
        pair = self.target.pair
        if self.target.is_sum_of_pair:
            return [pair[0](module), pair[1](module, *self.data)]
        whole = self.target.evaluate(module, self.data)
        return [whole.new_zeros(()) if pair is None else pair[0](module), whole]

    @torch.no_grad()
    def terms_at(self, values: Values, changed: tuple[str, ...] = ()) -> Tensor:
        """`(3,)`: the `changed` values' charts, the prior, and the likelihood or else the whole density."""
        target = self.target
        blank = torch.zeros((), dtype=torch.float64, device=target.device)
        try:
            parts = [
                torch.as_tensor(part, device=target.device)
                for part in target.shadow.call(self._parts, values)
            ]
            # The density may work in less precision than its parameters have.
            self.eps = max(self.eps, torch.finfo(parts[1].dtype).eps)
            parts = [blank + part.sum(dtype=torch.float64) for part in parts]
            sites = [site for site in target.unknowns if site.chart is not None]
            sites = [site for site in sites if site.name in changed or isinstance(site.chart, FrameChart)]
            charts = sum((_chart_term(site, values[site.name]) for site in sites), blank)
        except (torch.linalg.LinAlgError, ValueError):
            charts, parts = blank - torch.inf, [blank, blank]
        return target.total(torch.stack([charts, *parts]).nan_to_num(-torch.inf, torch.inf, -torch.inf))

    def log_prob(self, terms: Tensor) -> float:
        return float(terms.sum() if self.target.is_sum_of_pair else terms[0] + terms[2])

    @functools.cached_property
    def _coarsest_eps(self) -> float:
        """A float64 total may have float32 terms: torch's Gamma, for one, casts a value to its parameters' dtype."""

        def parts(*tensors: Tensor) -> list[Tensor]:
            values = dict(zip(self.point, tensors, strict=True))
            return [torch.as_tensor(part) for part in self.target.shadow.call(self._parts, values)]

        with contextlib.suppress(Unrecordable, RuntimeError, ValueError), torch.no_grad():
            return max(self.eps, record(parts, list(self.point.values())).resolution)
        return self.eps

    @functools.cached_property
    def _jitter(self) -> Tensor:
        """A small total may be the difference of large terms, whose rounding shows when the values' last bits change."""
        shaken = {name: v * (1 + 2 * self.eps * normal(v, self.generator)) for name, v in self.point.items()}
        return (self.terms_at(shaken) - self.terms).abs().nan_to_num(0.0, 0.0)

    def broken_terms(self, change: Callable[[Values], Values], buffers: Values | None = None) -> Tensor:
        """Which of the three terms the change alters. It takes the values, and returns those that it changes."""
        changed = change(self.point | (buffers or {}))
        difference = (self.terms_at(self.point | changed, tuple(changed)) - self.terms).abs().nan_to_num(0.0)
        if not (is_changed := difference > _NEGLIGIBLE + _ROUNDINGS * self.eps * self.terms.abs()).any():
            return is_changed
        self.eps = self._coarsest_eps
        return difference > _NEGLIGIBLE + _ROUNDINGS * self.eps * self.terms.abs() + _JITTERS * self._jitter
