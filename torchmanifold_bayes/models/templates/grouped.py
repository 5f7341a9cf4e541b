"""The template of the models whose rows are low-rank Gaussian within groups."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from ..._checks import has_values, require_count
from ...parameters.batched import Values
from ...parameters.routes import Route
from ..base import Model, generator_for
from ..densities.gaussian_rows import RowsDensity
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..routes.gaussian_rows import row_routes


class GroupedModel(Model):
    """Rows are low-rank Gaussian within each of `n_groups` groups. `summarize_data` gives (table, group indices)."""

    n_groups: int

    def _gaussian(self, values: Values) -> LowRankGaussian:
        """With leading dimensions `(chain, group)`."""
        raise NotImplementedError

    def _groups(self, groups: Any, rows: int, fitting: bool) -> Tensor:
        if groups is None:
            raise ValueError(f"{type(self).__name__} needs each row's group: pass groups after the data.")
        index = self.read_labels(groups, rows, self.n_groups, "groups", fitting)
        if has_values(index) and not ((index >= 0) & (index < self.n_groups)).all():
            raise ValueError(
                f"groups must give every row one of the {self.n_groups} groups; drop rows with none."
            )
        return index

    @staticmethod
    def _own_group(results: Tensor, groups: Tensor) -> Tensor:
        """From `(chain, group, rows, ...)` to `(chain, rows, ...)`."""
        return results[:, groups, torch.arange(len(groups), device=groups.device)]

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._own_group(self._gaussian(values).log_prob(Observed.of(summary[0])), summary[1])

    def _scores(self, table: Tensor, groups: Tensor) -> Tensor:
        return self._own_group(
            self._gaussian(self.batched_values(table)).scores(Observed.of(table))[0], groups
        )[0]

    def _completed(
        self, table: Tensor, groups: Tensor, draw: bool = False, generator: Generator | None = None
    ) -> Tensor:
        return self._own_group(
            self._gaussian(self.batched_values(table)).complete(table, draw, generator), groups
        )[0]

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: HMC on each group's cached statistics."""
        table, groups = self.summarize_data(*data)
        return row_routes(
            RowsDensity(self, [table[groups == group] for group in range(self.n_groups)], self._gaussian)
        )

    def _simulated(self, rows: int, seed: int | Generator | None) -> tuple[Tensor, Tensor]:
        """That many rows of each group, and their group indices."""
        gaussian = self._gaussian(self.batched_values())
        table = gaussian.simulate(require_count("rows", rows), generator_for(seed, self.center))[0]
        return table.flatten(0, 1).detach(), torch.arange(
            self.n_groups, device=table.device
        ).repeat_interleave(rows)
