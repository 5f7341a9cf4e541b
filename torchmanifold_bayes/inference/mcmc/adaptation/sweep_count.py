"""The warm-up of a Gibbs sweep."""

import math

import torch
from torch import Tensor

from ....parameters.batched import Values
from ...distributed import Pool
from ..base import Stateful
from .settings import SWEEPS


class SweepCount(Stateful):
    """The warm-up of a sweep: how many to take between draws, from the correlation of successive ones."""

    saved = ("sweeps", "count", "origin", "last", "sums")

    def __init__(self, pool: Pool, least: int, most: int) -> None:
        self.pool, self.most, self.sweeps, self.count = pool, most, least, 0
        self.origin: Tensor | None = None
        self.last: Tensor | None = None
        self.sums: Tensor | None = None

    def add(self, values: Values) -> None:
        """Successive draws `(chain, draws, ...)`."""
        # Signs may be redrawn at every sweep, so only sizes tell of slow mixing.
        sizes = torch.cat([v.reshape(*v.shape[:2], -1).abs().double() for v in values.values()], 2)
        if self.origin is None or self.last is None:
            self.origin = sizes[:, 0].mean(0)
        else:
            sizes = torch.cat([self.last.unsqueeze(1), sizes], 1)
        centred = sizes[:, 1:] - self.origin
        terms = torch.stack([centred, centred.square(), sizes.diff(dim=1).square()]).sum(2).mean(1)
        self.sums = terms if self.sums is None else self.sums + terms
        self.count, self.last = self.count + centred.shape[1], sizes[:, -1]

    def apply(self) -> None:
        if self.sums is not None and self.last is not None and self.count >= SWEEPS.shortest_stage:
            mean, square, jump = self.sums / self.count
            correlations = (1 - jump / (2 * (square - mean.square()))).nan_to_num(0.0, 0.0, 0.0)
            # The largest of many estimates is high by chance, by about this much.
            chance = math.sqrt(2 * math.log(len(mean)) / (self.count * len(self.last)))
            worst = float(self.pool.mean(correlations.max()))
            worst = min(worst - chance * (1 - worst**2), SWEEPS.largest_correlation)
            if worst > SWEEPS.wanted_correlation:
                factor = math.log(SWEEPS.wanted_correlation) / math.log(worst)
                self.sweeps = min(math.ceil(self.sweeps * factor), self.most)
        self.count, self.origin, self.sums = 0, None, None
