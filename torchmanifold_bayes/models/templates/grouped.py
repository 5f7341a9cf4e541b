"""The template of the models whose rows are low-rank Gaussian within groups."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from ..._checks import has_values, require_count, warn
from ...geometry import polar
from ...parameters.batched import Values
from ...parameters.routes import Route
from ...tables import as_column, listed, read_labels
from ..base import Model, generator_for
from ..densities.gaussian_rows import RowsDensity
from ..densities.plain import checked_rows
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..routes.gaussian_rows import row_routes

_NEW = -2
"""The index of a group that was not fitted. Prepared data are read again, so it must be none that a caller would pass."""


def _warn_of_new(labels: list[Any]) -> None:
    shown = listed([repr(label) for label in labels])
    warn(f"groups holds {shown}, which the model was not fitted on, and predicts as a typical group.")


class GroupedModel(Model):
    """Rows are low-rank Gaussian within each of `n_groups` groups. `summarize_data` gives (table, group indices)."""

    n_groups: int

    def _gaussian(self, values: Values) -> LowRankGaussian:
        """With leading dimensions `(chain, group)`."""
        raise NotImplementedError

    def _groups(self, groups: Any, rows: int, fitting: bool) -> Tensor:
        if groups is None:
            raise ValueError(f"{type(self).__name__} needs each row's group: pass groups after the data.")
        is_index = isinstance(groups, Tensor) and not groups.is_floating_point()
        if fitting:
            index = self.read_labels(groups, rows, self.n_groups, "groups", fitting)
        elif is_index and (groups := as_column(groups, "groups")).shape == (rows,):
            index = groups.long().to(self.center.device)
            if has_values(index) and (is_new := (index >= self.n_groups) | (index < _NEW)).any():
                _warn_of_new(index[is_new].unique().tolist())
                index = index.masked_fill(is_new, _NEW)
        else:
            index = self._known_or_new(groups, rows)
        if has_values(index) and (index == -1).any():
            raise ValueError(
                f"groups must give every row one of the {self.n_groups} groups; drop rows with none."
            )
        return index

    def _known_or_new(self, groups: Any, rows: int) -> Tensor:
        (index, labels), known = (
            read_labels(groups, rows, None, "groups"),
            self.classes or list(range(self.n_groups)),
        )
        if new := [label for label in labels if label not in known]:
            _warn_of_new(new)
        places = [known.index(label) if label in known else _NEW for label in labels]
        return torch.tensor([*places, -1], device="cpu")[index].to(self.center.device)

    def _towards_first(self, weights: Tensor) -> Tensor:
        """Each group's weights, moved as near to the first's as the likelihood's symmetry allows."""
        return weights @ polar(weights.mT @ weights[:, :1])

    def _with_new_group(self, values: Values, groups: Tensor) -> LowRankGaussian:
        """A new group is the centre of the fitted ones, with their spread about it added to its noise."""
        law = self._gaussian(values)
        if has_values(groups) and not (groups == _NEW).any():
            return law
        aligned, mean = self._towards_first(law.weights), law.mean
        spread = (aligned - aligned.mean(1, keepdim=True)).square().sum(3) + (
            mean - mean.mean(1, keepdim=True)
        ).square()
        new = (part.mean(1, keepdim=True) for part in (aligned, law.variance + spread, mean))
        return LowRankGaussian(*(torch.cat(pair, 1) for pair in zip(law, new, strict=True)))

    def log_likelihood(self, *data: Any) -> Tensor:
        """The log likelihood of each row, `(rows,)`, in a fitted group or a new one."""
        data = self.prepare(*data)
        summary = self.summarize_data(*data)
        table, groups = summary[:2]
        values = self.batched_values(table)
        if not (has_values(groups) and (groups == _NEW).any()):
            return checked_rows(self.row_log_likelihood(values, *summary), 1)[0]
        law = self._with_new_group(values, groups)
        return self._own_group(law.log_prob(Observed.of(table)), groups)[0]

    @staticmethod
    def _own_group(results: Tensor, groups: Tensor) -> Tensor:
        """From `(chain, group, rows, ...)` to `(chain, rows, ...)`. A new group is the last."""
        return results[:, groups.clamp_min(-1), torch.arange(len(groups), device=groups.device)]

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._own_group(self._gaussian(values).log_prob(Observed.of(summary[0])), summary[1])

    def _scores(self, table: Tensor, groups: Tensor) -> Tensor:
        return self._own_group(
            self._with_new_group(self.batched_values(table), groups).scores(Observed.of(table))[0], groups
        )[0]

    def _completed(
        self, table: Tensor, groups: Tensor, draw: bool = False, generator: Generator | None = None
    ) -> Tensor:
        return self._own_group(
            self._with_new_group(self.batched_values(table), groups).complete(table, draw, generator), groups
        )[0]

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: HMC on each group's cached statistics."""
        table, groups = self.summarize_data(*data)
        if (groups == _NEW).any():
            raise ValueError(
                "groups has a label that the model was not built for; fit a new model to all the groups."
            )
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
