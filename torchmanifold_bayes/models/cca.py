"""Canonical correlation analysis with shared and private subspaces."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .. import geometry
from .._checks import has_values, require_count
from ..geometry.frames import identity
from ..parameters.hooks import Values
from ..parameters.manifolds import axes_parameter
from ..posterior.symmetries import ColumnSigns, Symmetry
from ..tables import own_names, paired, read_table
from . import priors as prior
from .base import generator_for
from .gaussian import fit_gaussian
from .hierarchy import GroupedModel, draw_macg, macg_log_prob
from .low_rank import LowRankGaussian
from .priors import Priors
from .spectrum import principal_axes, separated


class CCA(GroupedModel):
    """View v of a row is mean + W_v Λ_v z + B_v Γ_v z_v + noise, with z shared by the views and z_v private.

    The data are one table per view, and then `groups` if `n_groups` is given. NaN is missing. For view v the
    parameters are `loadings_v` W `(d_v, rank)`, `scales_v` Λ (decreasing in view 0), `private_loadings_v` B and
    `private_scales_v` Γ. `noise` has one sd per view, and `mean` runs over all columns. The priors are those of
    `PPCA`, in each view's units. The posterior adds "correlations" `(pairs, rank)`: the canonical correlations of
    each pair of views, in the order (0, 1), (0, 2), ...

    With `n_groups`, every parameter gains a leading group dimension, and each view's shared frames get the MACG
    prior of `HierarchicalPPCA`, with `shared_v` and one `dispersion` per view.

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
        n_groups: int | None = None,
        priors: Priors | None = None,
    ) -> None:
        if isinstance(n_features, int) or len(n_features) < 2:
            raise ValueError(f"n_features must list the widths of two or more views, but got {n_features!r}.")
        self.widths = [require_count("n_features", width) for width in n_features]
        super().__init__(sum(self.widths), priors)
        private = [private_rank] * len(self.widths) if isinstance(private_rank, int) else list(private_rank)
        if len(private) != len(self.widths):
            raise ValueError(f"private_rank must be one number or one per view, but got {private_rank!r}.")
        self.rank, self.private = (
            require_count("rank", rank),
            [require_count("private_rank", p, 0) for p in private],
        )
        self.grouped, self.n_groups = (
            n_groups is not None,
            1 if n_groups is None else require_count("n_groups", n_groups),
        )
        lead = (self.n_groups,) * self.grouped
        for v, (width, own) in enumerate(zip(self.widths, self.private, strict=True)):
            if rank + own > max(width - 1, 1):
                raise ValueError(
                    f"rank + private_rank is {rank + own}, but the limit for view {v} is {max(width - 1, 1)}."
                )
            self._add(f"loadings_{v}", axes_parameter(*lead, width, rank))
            (self._add_positive if v else self._add_decreasing)(f"scales_{v}", *lead, rank)
            if own:
                self._add(f"private_loadings_{v}", axes_parameter(*lead, width, own))
                self._add_decreasing(f"private_scales_{v}", *lead, own)
            if self.grouped:
                self._add(f"shared_{v}", axes_parameter(width, rank, subspace=True))
        self._add_positive("noise", *lead, len(self.widths))
        self._add("mean", torch.zeros(*lead, self.n_features))
        if self.grouped:
            self._add_positive("dispersion", len(self.widths))
        self._check_priors()

    def _default_priors(self) -> Priors:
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
        hierarchy: Priors = (
            {"dispersion": prior.log_normal(totals.new_tensor(0.25), 0.6)} if self.grouped else {}
        )
        return priors | hierarchy | {"noise": prior.half_normal(totals)}

    def _joint_prior(self, values: Values) -> Tensor | float:
        views = range(len(self.widths) * self.grouped)
        return sum(
            macg_log_prob(values[f"loadings_{v}"], values[f"shared_{v}"], values["dispersion"][:, v])
            for v in views
        )

    def _draw_from_prior(self, values: Values) -> Values:
        views = range(len(self.widths) * self.grouped)
        return values | {
            f"loadings_{v}": draw_macg(values[f"shared_{v}"], values["dispersion"][:, v], self.n_groups, None)
            for v in views
        }

    def _gaussian(self, values: Values) -> LowRankGaussian:
        bands = []
        for v, own in enumerate(self.private):
            shared = pad(
                values[f"loadings_{v}"] * values[f"scales_{v}"].unsqueeze(-2), (0, sum(self.private[:v]))
            )
            private = (
                [values[f"private_loadings_{v}"] * values[f"private_scales_{v}"].unsqueeze(-2)] if own else []
            )
            bands.append(pad(torch.cat([shared, *private], -1), (0, sum(self.private[v + 1 :]))))
        views = zip(values["noise"].square().split(1, -1), bands, strict=True)
        variance = torch.cat([noise.expand(band.shape[:-1]) for noise, band in views], -1)
        parts = (torch.cat(bands, -2), variance, values["mean"])
        return LowRankGaussian(*(parts if self.grouped else (part.unsqueeze(1) for part in parts)))

    def _score_weights(self, values: Values) -> Tensor:
        weights = self._gaussian(values).weights[..., : self.rank]
        return weights if self.grouped else weights[:, 0]

    def _view_columns(self, view: int) -> list[str] | None:
        return self.columns and self.columns[sum(self.widths[:view]) :][: self.widths[view]]

    def prepare(self, *data: Any, fitting: bool = False) -> tuple[Tensor, ...]:  # type: ignore[override]
        """Hook: the views, and the groups if there are any, as checked tensors. A view of None is all missing."""
        count = len(self.widths)
        if len(data) != count + self.grouped or all(view is None for view in data[:count]):
            raise ValueError(
                f"Pass {count} views{' and then the groups' * self.grouped}, but got {len(data)} arguments."
            )
        titles = [*(f"view {v}" for v in range(count)), "groups"]
        data = tuple(paired(dict(zip(titles, data, strict=False))))
        read = {
            v: read_table(view, width, None if fitting else self._view_columns(v), titles[v])
            for v, (view, width) in enumerate(zip(data, self.widths, strict=False))
            if view is not None
        }
        rows = {len(table) for table, _ in read.values()}
        if len(rows) > 1:
            raise ValueError(
                f"The views must have the same rows, but have {sorted(rows)}. Use NaN for a missing row."
            )
        if fitting:
            named = [read[v].columns if v in read else None for v in range(count)]
            numbered = [names or map(str, range(w)) for names, w in zip(named, self.widths, strict=True)]
            self.columns = list(itertools.chain(*numbered)) if any(named) else None
        size = rows.pop()
        views = [
            self._cast(read[v][0] if v in read else torch.full((size, w), torch.nan))
            for v, w in enumerate(self.widths)
        ]
        table = torch.cat(views, 1)
        if fitting and has_values(table):
            self._look_over(table)
        joined = table.split(self.widths, 1)
        return (*joined, self._groups(data[-1], size, fitting)) if self.grouped else joined

    def _summarize(self, *data: Any) -> tuple[Any, ...]:
        table = torch.cat(data[: len(self.widths)], 1)
        return table, data[-1] if self.grouped else torch.zeros(
            len(table), dtype=torch.long, device=table.device
        )

    def initialize(self, *data: Tensor, generator: Generator | None = None) -> None:
        """Hook: start from classical CCA of each view's leading components, pooled over the groups."""
        table, groups = self._summarize(*data)
        self._require_rank(self.rank + max(self.private), len(table))
        self._learn_units(table)
        means = torch.stack([table[groups == group].double().nanmean(0) for group in range(self.n_groups)])
        means = torch.where(means.isnan(), self.center.double(), means)
        views = (table - means[groups]).nan_to_num(0.0).split(self.widths, 1)
        fits = [fit_gaussian(view, self.rank + own) for view, own in zip(views, self.private, strict=True)]
        bases = [geometry.orthonormalize(view @ fit.weights) for view, fit in zip(views, fits, strict=True)]
        common = torch.linalg.svd(torch.cat(bases, 1), full_matrices=False)[0][:, : self.rank]
        common = common @ torch.linalg.svd(views[0].mT @ common, full_matrices=False)[2].mT
        for v, (view, fit, own) in enumerate(zip(views, fits, self.private, strict=True)):
            weights, floor = view.mT @ common / len(view) ** 0.5, 0.1 * fit.variance[0].sqrt()
            frame, scales = geometry.polar(weights), weights.norm(dim=0)
            start = {
                f"loadings_{v}": frame,
                f"scales_{v}": scales.clamp_min(floor) if v else separated(scales, floor),
            }
            if own:
                rest = fit_gaussian(view - common @ (common.mT @ view), own).weights
                start[f"private_loadings_{v}"], start[f"private_scales_{v}"] = principal_axes(rest, floor)
            self._start(**start, **({f"shared_{v}": frame} if self.grouped else {}))
        self._start(
            noise=torch.stack([fit.variance[0].sqrt() for fit in fits]),
            mean=means if self.grouped else means[0],
        )
        if self.grouped:
            self._start(dispersion=means.new_tensor(0.25))

    def _correlations(self, values: Values) -> Tensor:
        weights, variance, _ = self._gaussian(values)
        roots = []
        for band in (weights / variance.sqrt().unsqueeze(-1)).split(self.widths, -2):
            gram = band.mT @ band
            explained = torch.linalg.solve(identity(gram.shape[-1], gram) + gram, gram)[
                ..., : self.rank, : self.rank
            ]
            roots.append(torch.linalg.cholesky_ex(explained).L)
        pairs = torch.stack([torch.linalg.svdvals(a.mT @ b) for a, b in itertools.combinations(roots, 2)], -2)
        return pairs if self.grouped else pairs[:, 0]

    def correlations(self) -> Tensor:
        """The canonical correlations `([group,] pairs, rank)`."""
        return self._correlations(self._state())[0]

    def forward(self, *data: Any) -> Tensor:
        """The posterior mean `(rows, rank)` of the shared scores."""
        return self._scores(*self._summarize(*self.prepare(*data)))[:, : self.rank]

    def predict(self, *data: Any) -> tuple[Tensor, ...]:
        """All views, with missing cells and any view passed as None replaced by their conditional means."""
        return self._completed(*self._summarize(*self.prepare(*data))).split(self.widths, 1)

    def simulate(self, rows: int, *, seed: int | Generator | None = None) -> tuple[Tensor, ...]:
        """The views of `rows` new rows; with groups, that many for each group, and then the group indices."""
        table = self._gaussian(self._state()).simulate(
            require_count("rows", rows), generator_for(seed, self.center)
        )[0]
        views = table.flatten(0, 1).detach().split(self.widths, 1)
        return (
            (*views, torch.arange(self.n_groups, device=table.device).repeat_interleave(rows))
            if self.grouped
            else views
        )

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
        lead = ("group",) * self.grouped
        return {f"loadings_{v}": (*lead, f"feature_{v}", "component") for v in range(len(self.widths))} | {
            "mean": (*lead, "feature")
        }

    def coordinates(self) -> dict[str, list[str] | None]:
        """Hook: each view's column names."""
        names = {f"feature_{v}": own_names(self._view_columns(v)) for v in range(len(self.widths))}
        return super().coordinates() | names | {"feature": self.columns if all(names.values()) else None}
