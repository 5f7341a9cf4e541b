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
    def _swept_cycles(self, sweep_cycles: float) -> dict[int, float]:
        """Of an effective draw, by the number of draws from one completed table.

        With a share f missing, those have correlation f, and f times less at each remove.
        """
        (rows, d), half = self.tables[0].shape, self._cycles()[1] / 2
        # About half of a draw of the gaps is the likelihood, which every stored draw reports.
        shared, own = half + _CHAINS * _EIGENVECTOR_CYCLES * d * d, half + _CHAINS * sweep_cycles
        share = 1 - float(self.counts.min()) / rows
        return {
            draws: (shared / draws + own) * (1 + (draws - 1) * share)
            for draws in range(1, _MOST_DRAWS_PER_COMPLETION + 1)
        }

    def draws_per_completion(self, sweep_cycles: float) -> int:
        costs = self._swept_cycles(sweep_cycles)
        return min(costs, key=costs.__getitem__)

    def _can_sweep(self) -> bool:
        is_plain = self.is_regression and self.whitened and self.model.priors.get("mean") is None
        is_narrow = self.tables[0].shape[1] <= _MOST_SWEPT_COLUMNS
        return bool(is_plain and is_narrow and not self.regresses and native.serves(self.model.center))

    def _cycles_with_drawn_gaps(self, share: float) -> float:
        """The sweep's eigenvectors alone can cost more than a trajectory over a short table."""
        swept = min(self._swept_cycles(0).values()) if self._can_sweep() else 0
        return max(super()._cycles_with_drawn_gaps(share), swept)

    def sweep(self, names: Collection[str]) -> Sweep | None:
        if not (self._can_sweep() and self.draws_gaps()):
            return None
        from ..sweeps.plane_rotations import ImputingRotationSweep, described

        scales, noise = described(self.priors["scales"]), described(self.priors["noise"])
        if scales is None or noise is None:
            return None
        vagueness = vagueness_of(self.priors["mean"], len(self.tables[0]))
        return ImputingRotationSweep(self, vagueness, (*scales, *noise))
