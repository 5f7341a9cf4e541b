"""PPCA's posterior on a table with gaps, and the way to its sweep."""

from collections.abc import Collection

from ... import native
from ...parameters.hooks import Sweep
from ..sweeps.spiked_mean import vagueness_of
from .gaussian_rows import WhitenedRowsDensity

_MOST_SWEPT_COLUMNS = 150
"""Every completed table needs the eigenvectors of a d × d matrix, which by now cost more than HMC's trajectories."""
_EIGENVECTOR_CYCLES, _CHAINS = 350, 4
"""For each entry of one chain's matrix, at these sizes; the other costs are those of a vector of chains."""
_MOST_DRAWS_PER_COMPLETION = 3
"""More would save little, and the model of their correlation is only rough."""


class SpikedRowsDensity(WhitenedRowsDensity):
    def draws_per_completion(self, sweep_cycles: float) -> int:
        """With a share f missing, draws from one completed table have correlation f, and f times less at each remove."""
        (rows, d), half = self.tables[0].shape, self._cycles()[1] / 2
        # About half of a draw of the gaps is the likelihood, which every stored draw reports.
        shared, own = half + _CHAINS * _EIGENVECTOR_CYCLES * d * d, half + _CHAINS * sweep_cycles
        share = 1 - float(self.counts.min()) / rows

        def cost(draws: int) -> float:
            return (shared / draws + own) * (1 + (draws - 1) * share)

        return min(range(1, _MOST_DRAWS_PER_COMPLETION + 1), key=cost)

    def sweep(self, names: Collection[str]) -> Sweep | None:
        model, (rows, d) = self.model, self.tables[0].shape
        is_plain = self.is_regression and self.whitened and model.priors.get("mean") is None
        if not (native.serves(model.center) and is_plain and self.draws_gaps()):
            return None
        if self.regresses or d > _MOST_SWEPT_COLUMNS:
            return None
        from ..sweeps.plane_rotations import ImputingRotationSweep, described

        scales, noise = described(self.priors["scales"]), described(self.priors["noise"])
        if scales is None or noise is None:
            return None
        return ImputingRotationSweep(self, vagueness_of(self.priors["mean"], rows), (*scales, *noise))
