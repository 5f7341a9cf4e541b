"""The horseshoe's posterior, in coordinates without its funnel, and the way to its sweep."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from ... import native
from ...parameters.constrain import chart_of, stored_tensor
from ...parameters.hooks import Sweep, Values
from ..sweeps.spiked_mean import vagueness_of
from .gaussian_rows import Restated, WhitenedRowsDensity

_MOST_COMPLETED_COLUMNS = 400
"""With gaps, every sweep factorises a d × d matrix."""


class HorseshoeDensity(WhitenedRowsDensity):
    """The model stretches its angles in units of τ, which suits those that the prior holds.

    Those that the data hold would then have to follow τ. So here the unit stops growing at the data's resolution.
    """

    def __init__(self, model: Any, table: Tensor) -> None:
        super().__init__(model, [table], model._gaussian)
        is_free = stored_tensor(model, "stretched").requires_grad and "stretched" not in model._restricted
        self.information = (
            float(len(table) * (model.scales.detach() / model.noise.detach()).square().min()) * is_free
        )

    def _shortening(self, values: Values) -> Tensor:
        return (1 + self.information * values["global_scale"].square()).rsqrt().unsqueeze(1)

    def encode(self, values: Values) -> Values:
        return super().encode(values) | {
            "stretched": (values["stretched"].sinh() / self._shortening(values)).asinh()
        }

    def restated(self, values: Values) -> Restated:
        factor = self._shortening(values)
        sinh = values["stretched"].sinh() * factor
        change = (factor * values["stretched"].cosh() * (1 + sinh.square()).rsqrt()).log().sum(1)
        own = super().restated(values | {"stretched": sinh.asinh()})
        return own._replace(change=own.change + change)

    def sweep(self, names: Collection[str]) -> Sweep | None:
        model, (rows, d) = self.model, self.tables[0].shape
        plain = chart_of(model, "stretched") is None and self.priors.get("stretched") is None
        if not (native.serves(model.center) and plain and self.subtracts and self.whitened):
            return None
        if (
            model._restricted
            or model.priors.get("mean") is not None
            or not {"stretched", "scales"} <= set(names)
        ):
            return None
        from ..sweeps.sparse_angles import AngleSweep, ImputingAngleSweep, described_priors

        priors, vagueness = described_priors(self.priors, set(names)), vagueness_of(self.priors["mean"], rows)
        if priors is None:
            return None
        if self.moments is None:
            small = d <= _MOST_COMPLETED_COLUMNS
            return ImputingAngleSweep(self, vagueness, priors) if small else None
        slack = 1e-6 * float(model.spread.max())
        centred = torch.allclose(self.table.means()[0], model.center.double(), 1e-6, slack)
        return AngleSweep(self, vagueness, priors) if centred or vagueness is None else None
