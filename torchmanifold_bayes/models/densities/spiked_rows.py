"""PPCA's posterior on a table with gaps, and the way to its sweep."""

from collections.abc import Collection

from ... import native
from ...parameters.hooks import Sweep
from .gaussian_rows import WhitenedRowsDensity

_MOST_SWEPT_COLUMNS = 150
"""Every draw takes the eigenvectors of a d × d matrix, which by now cost more than HMC's trajectories."""


class SpikedRowsDensity(WhitenedRowsDensity):
    def sweep(self, names: Collection[str]) -> Sweep | None:
        model, (rows, d) = self.model, self.tables[0].shape
        is_plain = self.is_regression and self.whitened and model.priors.get("mean") is None
        if not (native.serves(model.center) and is_plain and self.draws_gaps()):
            return None
        if self.regresses or d > _MOST_SWEPT_COLUMNS:
            return None
        from ..sweeps.plane_rotations import ImputingRotationSweep, described

        scales, noise, mean = (
            described(self.priors["scales"]),
            described(self.priors["noise"]),
            self.priors["mean"],
        )
        if scales is None or noise is None:
            return None
        vagueness = None if mean is None else rows * float(mean.stddev[0]) ** 2
        return ImputingRotationSweep(self, vagueness, (*scales, *noise))
