"""Canonical correlation analysis with shared and private subspaces."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, pad

from .._checks import require_count
from ..geometry.frames import identity
from ..parameters.batched import Values
from ..parameters.hooks import NEEDS_ROWS
from ..parameters.manifolds import axes_parameter
from ..posterior.symmetries import ColumnSigns, Symmetry, best_matching
from ..tables import Table, own_names
from . import priors as prior
from .base import generator_for
from .intake.views import read_views, view_columns
from .likelihoods.low_rank import LowRankGaussian
from .priors import Priors
from .starts.groups import dispersed_cca, start_cca
from .templates.grouped import GroupedModel
from .variants.groupings import Grouping, Groups

_STARTS = 12
"""Enough to find, nine times in ten, a mode that draws a fifth of random starts."""


def _in_order(first: Tensor, second: Tensor) -> Tensor:
    """The singular values of firstᵀsecond, each in the place of the component that its variates resemble most."""
    left, values, right = torch.linalg.svd((first.mT @ second).nan_to_num(0.0))
    likeness = normalize(first @ left, dim=-1).square() + normalize(second @ right.mT, dim=-1).square()
    return values.gather(-1, best_matching(-likeness.flatten(0, -3)).view(values.shape))


class CCA(GroupedModel):
    """View v of a row is mean + W_v Λ_v z + B_v Γ_v z_v + noise, with z shared by the views and z_v private.

    The data are one table per view, and then `groups` if `n_groups` is given. NaN is missing. For view v the
    parameters are `loadings_v` W `(d_v, rank)`, `scales_v` Λ (decreasing in view 0), `private_loadings_v` B and
    `private_scales_v` Γ. `noise` has one sd per view, and `mean` runs over all columns. The priors are those of
    `PPCA`, in each view's units. The posterior adds "correlations" `(pairs, rank)`: the canonical correlations of
    each pair of views, in the order (0, 1), (0, 2), ..., and within a pair in the order of the components.

    Without private components, a view's own structure takes up the shared ones, and on few rows their correlations
    can be large by chance. `check_fit` says when that has happened.

    With `n_groups`, a number or a `variants.Groups`, every parameter gains a leading group dimension, and each
    view's shared frames get the MACG prior of `HierarchicalPPCA`, with `shared_v` and one `dispersion` per view.

    Args:
        n_features: the number of columns of each view. A view of one column allows rank 1 only.
        private_rank: one number, or one per view.

    >>> model = CCA([6, 4], rank=1, private_rank=1)
    >>> first, second = model.simulate(10, seed=0)
    >>> guess = model.predict(first, None)[1]
    """

    def __init__(
        self,
        n_features: Sequence[int],
        rank: int,
        private_rank: int | Sequence[int] = 0,
        *,
        n_groups: int | Grouping | None = None,
        priors: Priors | None = None,
    ) -> None:
        if isinstance(n_features, int) or len(n_features) < 2:
            raise ValueError(f"n_features must list the widths of two or more views, but got {n_features!r}.")
        self.widths = [require_count("n_features", width) for width in n_features]
        super().__init__(sum(self.widths), priors)
        private = [private_rank] * len(self.widths) if isinstance(private_rank, int) else list(private_rank)
        if len(private) != len(self.widths):
            raise ValueError(f"private_rank must be one number or one per view, but got {private_rank!r}.")
        self.rank = require_count("rank", rank)
        self.private = [require_count("private_rank", p, 0) for p in private]
        given = n_groups if n_groups is None or isinstance(n_groups, Grouping) else Groups(n_groups)
        self.grouping = given or Grouping()
        lead = self.grouping.lead
        self.n_groups = math.prod(lead)
        for v, (width, own) in enumerate(zip(self.widths, self.private, strict=True)):
            if rank + own > max(width - 1, 1):
                raise ValueError(
                    f"rank + private_rank is {rank + own}, but the limit for view {v} is {max(width - 1, 1)}."
                )
            self.add_parameter(f"loadings_{v}", axes_parameter(*lead, width, rank))
            (self._add_positive if v else self._add_decreasing)(f"scales_{v}", *lead, rank)
            if own:
                self.add_parameter(f"private_loadings_{v}", axes_parameter(*lead, width, own))
                self._add_decreasing(f"private_scales_{v}", *lead, own)
            self.grouping.add_view_parameters(self, v)
        self._add_positive("noise", *lead, len(self.widths))
        self.add_parameter("mean", torch.zeros(*lead, self.n_features))
        self.grouping.add_parameters(self)
        self._check_priors()

    def default_priors(self) -> Priors:
        spreads = self.spread.split(self.widths)
        totals = torch.stack([spread.norm() for spread in spreads])
        priors: Priors = {
            name: prior.half_normal(2 * totals[int(name.rpartition("_")[2])])
            for name in self._names
            if "scales" in name
        }
        priors["mean"] = prior.normal(
            self.center, 10 * torch.cat([spread.max().expand_as(spread) for spread in spreads])
        )
        return priors | self.grouping.default_priors(totals) | {"noise": prior.half_normal(totals)}

    def joint_log_prior(self, values: Values) -> Tensor | float:
        return self.grouping.log_prob(values, len(self.widths))

    def draw_joint_prior(self, values: Values) -> Values:
        return values | self.grouping.draw(values, len(self.widths))

    def _weights_of(self, values: Values, v: int, gap: int = 0) -> Tensor:
        """A view's shared weights, and after `gap` columns of zeros its private ones."""
        parts = [pad(values[f"loadings_{v}"] * values[f"scales_{v}"].unsqueeze(-2), (0, gap))]
        if self.private[v]:
            parts.append(values[f"private_loadings_{v}"] * values[f"private_scales_{v}"].unsqueeze(-2))
        return torch.cat(parts, -1)

    def _gaussian(self, values: Values) -> LowRankGaussian:
        bands = [
            pad(self._weights_of(values, v, sum(self.private[:v])), (0, sum(self.private[v + 1 :])))
            for v in range(len(self.widths))
        ]
        views = zip(values["noise"].square().split(1, -1), bands, strict=True)
        variance = torch.cat([noise.expand(band.shape[:-1]) for noise, band in views], -1)
        parts = (torch.cat(bands, -2), variance, values["mean"])
        return LowRankGaussian(*(part.unsqueeze(1) if parts[2].ndim == 2 else part for part in parts))

    def score_weights(self, values: Values) -> Tensor:
        return self._per_group(self._gaussian(values).weights[..., : self.rank])

    def _per_group(self, result: Tensor) -> Tensor:
        """`(chain, group, ...)`, without the group dimension if the parameters have none."""
        return result.reshape(len(result), *self.grouping.lead, *result.shape[2:])

    def prepare(self, *data: Any, fitting: bool = False) -> tuple[Tensor, ...]:  # type: ignore[override]
        """Hook: the views, and the groups if there are any, as checked tensors. A view of None is all missing."""
        return read_views(self, data, fitting)

    def from_moments(self, table: Table) -> list[Table]:
        """Hook: the views' columns, side by side."""
        if self.grouping.lead:
            raise ValueError(NEEDS_ROWS)
        ends = itertools.pairwise([0, *itertools.accumulate(self.widths[:-1]), None])
        return [Table(table.values[:, a:b], table.columns and table.columns[a:b]) for a, b in ends]

    def _towards_first(self, weights: Tensor) -> Tensor:
        """A turn would mix shared components with private ones."""
        return weights * (1 - 2 * ((weights * weights[:, :1]).sum(2, keepdim=True) < 0))

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        table, groups = torch.cat(data[: len(self.widths)], 1), data[len(self.widths) :]
        return table, groups[0] if groups else torch.zeros(len(table), dtype=torch.long, device=table.device)

    def initialize(self, *data: Tensor, generator: Generator | None = None) -> None:
        """Hook: start from classical CCA of each view's leading components, pooled over the groups."""
        start_cca(self, *data)

    def run_defaults(self) -> dict[str, int]:
        """Hook: which directions are shared and which private may have several answers."""
        return {"starts": _STARTS} if any(self.private) else {}

    def dispersed_starts(self, *data: Tensor, count: int, generator: Generator) -> Values:
        """Hook: starts that differ in which of the views' leading directions they share."""
        return dispersed_cca(self, data, count, generator)

    def _correlations(self, values: Values) -> Tensor:
        roots = []
        for v, noise in enumerate(values["noise"].unbind(-1)):
            band = self._weights_of(values, v)
            gram = band.mT @ band / noise.square()[..., None, None]
            explained = torch.linalg.solve(identity(gram.shape[-1], gram) + gram, gram)[
                ..., : self.rank, : self.rank
            ]
            roots.append(torch.linalg.cholesky_ex(explained).L)
        return torch.stack([_in_order(a, b) for a, b in itertools.combinations(roots, 2)], -2)

    def correlations(self) -> Tensor:
        """The canonical correlations `([group,] pairs, rank)`, in the order of the components."""
        return self._correlations(self.batched_values())[0]

    def forward(self, *data: Any) -> Tensor:
        """The posterior mean `(rows, rank)` of the shared scores."""
        return self._scores(*self.summarize_data(*self.prepare(*data)))[:, : self.rank]

    def predict(self, *data: Any) -> tuple[Tensor, ...]:
        """All views, with missing cells and any view passed as None replaced by their conditional means."""
        return self._completed(*self.summarize_data(*self.prepare(*data))).split(self.widths, 1)

    def impute(self, *data: Any, draw: bool = False, seed: int | Generator | None = None) -> Tensor:
        """The views of `predict` side by side, `(rows, all columns)`; with `draw`, their gaps are random draws."""
        table, groups = self.summarize_data(*self.prepare(*data))
        return self._completed(table, groups, draw, generator_for(seed, table))

    def simulate(self, rows: int, *, seed: int | Generator | None = None) -> tuple[Tensor, ...]:
        """The views of `rows` new rows; with groups, that many for each group, and then the group indices."""
        table, groups = self._simulated(rows, seed)
        return (*table.split(self.widths, 1), *[groups] * len(self.grouping.lead))

    def derived(self, values: Values) -> Values:
        """Hook: "correlations"."""
        return {"correlations": self._correlations(values)}

    def symmetries(self) -> list[Symmetry]:
        """Hook: a shared component's sign may change in all views together, and a private one's alone."""
        # The first name decides the signs, and a view of one column has no direction to decide them by.
        views = sorted(range(len(self.widths)), key=lambda v: self.widths[v] == 1)
        return [
            ColumnSigns(*(f"loadings_{v}" for v in views)),
            *(ColumnSigns(f"private_loadings_{v}") for v in views if self.private[v]),
        ]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for the dimensions of the frames and the mean."""
        lead = ("group",) * len(self.grouping.lead)
        return {f"loadings_{v}": (*lead, f"feature_{v}", "component") for v in range(len(self.widths))} | {
            "mean": (*lead, "feature")
        }

    def coordinates(self) -> dict[str, list[str] | None]:
        """Hook: each view's column names."""
        names = {f"feature_{v}": own_names(view_columns(self, v)) for v in range(len(self.widths))}
        return super().coordinates() | names | {"feature": self.columns if all(names.values()) else None}
