"""What models share: intake, priors, units, saved state, and one batched statement of the density."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution, constraints

from .. import _torch_private as private
from .._checks import has_values, require_choice, require_count, warn
from ..parameters.batched import BatchedDensity, Values
from ..parameters.bounds import Bounds
from ..parameters.charts import decreasing_positive
from ..parameters.constrain import assign, chart_of, constrain, stored_tensor
from ..parameters.hooks import Hooks
from ..parameters.keeping import keep_frames
from ..parameters.placing import placed_like
from ..parameters.routes import Route, preferred
from ..posterior.storage import as_damage
from ..tables import (
    ONE_COLUMN,
    Levels,
    MomentsOnly,
    as_column,
    column_label,
    dependencies,
    is_covariance,
    levels_of,
    listed,
    own_names,
    read_labels,
    read_table,
    warn_of_slips,
)
from .densities.plain import ModelDensity, checked_rows
from .intake.moments import column_moments, with_enough_digits
from .priors import Priors, half_normal, normal
from .priors.support import Restricted, checked_bounds
from .priors.terms import independent_log_prior
from .released import keep_old_names, with_variants

STATE_VERSION = 1
V = TypeVar("V")


class Model(private.ResizingModule):
    """The base of the built-in models, and of your own model of a table; docs/own-model.md has a whole example.

    A subclass registers its parameters with `add_parameter`, and writes `default_priors` and `row_log_likelihood`.
    Both serve all chains at once: `values` maps each name to a tensor with a leading chain dimension. It then reads
    any table, takes `priors=`, and works with `sample`, `fit_map`, `fit_vi`, `sample_prior`, the plots and saving.

    Attributes:
        center, spread: each column's mean and sd `(n_features,)` once `learn_units` has seen a table, and until then
            0 and 1. Priors that are written in these follow the data's units.
        columns, classes: the column names and the labels that the last fit saw.
        levels: for each of its columns of answers in words, the levels in order. Results hold their places, from 0.

    >>> class Shift(Model):
    ...     def __init__(self, n_features):
    ...         super().__init__(n_features)
    ...         self.add_parameter("mean", torch.zeros(n_features), axes=("feature",))
    ...     def default_priors(self):
    ...         return {"mean": torch.distributions.Normal(self.center, 10 * self.spread)}
    ...     def row_log_likelihood(self, values, X):
    ...         return -(X - values["mean"].unsqueeze(1)).square().sum(-1) / 2
    >>> mode = tmb.fit_map(Shift(3), torch.randn(20, 3), progress=False)
    """

    center: Tensor
    spread: Tensor
    levels: Levels | None = None
    is_as_released = False
    """Set on the copy that resumes a checkpoint of an earlier release, which must keep the density of that time."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_old_names(cls)

    def __init__(self, n_features: int, priors: Priors | None = None) -> None:
        super().__init__()
        self.n_features = require_count("n_features", n_features)
        self.priors: Priors = dict(priors or {})
        self.columns: list[str] | None = None
        self.classes: list[Any] | None = None
        self._names: list[str] = []
        self._axes: dict[str, tuple[str, ...]] = {}
        self._restricted: dict[str, tuple[Distribution | None, Bounds]] = {}
        self.register_buffer("center", torch.zeros(n_features))
        self.register_buffer("spread", torch.ones(n_features))

    @property
    def knows_labels(self) -> bool:
        """Whether a fit has left column names or classes, which later data must match."""
        return self.columns is not None or self.classes is not None

    def add_parameter(
        self, name: str, start: Tensor, constraint: Any = None, *, axes: Sequence[str] = ()
    ) -> None:
        """Register a tensor or a frame such as `tmb.stiefel(n, k)`, with a constraint as for `tmb.constrain`.

        `axes` names its dimensions. One that is called "feature" is labelled with the table's column names.
        """
        setattr(self, name, start if isinstance(start, nn.Parameter) else nn.Parameter(start))
        self._names.append(name)
        self._axes |= {name: tuple(axes)} if axes else {}
        if constraint is not None:
            constrain(self, name, constraint)

    def _add_positive(self, name: str, *shape: int) -> None:
        self.add_parameter(name, torch.ones(shape), constraints.positive)

    def _add_decreasing(self, name: str, *shape: int) -> None:
        self.add_parameter(name, torch.linspace(2, 1, shape[-1]).expand(shape).clone(), decreasing_positive)

    def _check_priors(self, defaults: Priors | None = None) -> None:
        """Also finds their bounds, which cannot be done where the density is batched or recorded."""
        self._restricted = {}
        for name, prior in ((defaults or {}) | self.priors).items():
            if name not in self._names or not (prior is None or isinstance(prior, Distribution)):
                raise ValueError(
                    f"priors must map some of {self._names} to a torch distribution or None, but has {name!r}: {prior!r}."
                )
            if prior is not None and (ends := checked_bounds(self, name, prior)):
                self._restricted[name] = self.priors.get(name), ends

    def bounds(self) -> dict[str, Bounds]:
        """Hook: the ends of each prior that leaves out part of its parameter's range."""
        self._check_priors(self.default_priors())
        return {
            name: (lower.to(self.center), upper.to(self.center))
            for name, (_, (lower, upper)) in self._restricted.items()
        }

    def is_inferred(self, name: str) -> bool:
        """Whether a parameter has not been fixed by `requires_grad=False`."""
        return stored_tensor(self, name).requires_grad

    def is_free(self, name: str) -> bool:
        """Whether a parameter is inferred, with no chart and no bounds."""
        return self.is_inferred(name) and chart_of(self, name) is None and name not in self._restricted

    def set_start(self, **values: Tensor) -> None:
        """Set starting values, except those of parameters that the user has fixed."""
        for name, value in values.items():
            if self.is_inferred(name):
                assign(self, name, value.expand_as(getattr(self, name)))

    def batched_values(self, like: Tensor | None = None) -> Values:
        """The module's values as a batch of one, in the wider of its own dtype and that of `like`."""
        values = {name: getattr(self, name).unsqueeze(0) for name in self._names}
        dtype = self.center.dtype if like is None else like.dtype
        return {
            name: value.to(dtype) if value.is_floating_point() else value for name, value in values.items()
        }

    def _cast(self, table: Tensor) -> Tensor:
        own = torch.promote_types(self.center.dtype, torch.float32)
        return table.to(self.center.device, torch.promote_types(own, table.dtype))

    def read_table(self, table: Any, fitting: bool = False) -> Tensor:
        """Any table as a checked tensor `(rows, n_features)`. A fit remembers the columns, and later ones are matched."""
        known = (None, "X", None) if fitting else (self.columns, "X", self.levels)
        values, names = read_table(table, self.n_features, *known)
        if fitting:
            self.columns, self.levels = names, levels_of(table) or None
        values = self._cast(values)
        if fitting and has_values(values):
            self._look_over(values)
            values = with_enough_digits(values)
        return values

    def _look_over(self, table: Tensor) -> None:
        """Warn of what is probably a mistake in a table that is about to be fitted."""
        if is_covariance(table):
            warn(
                "X looks like a covariance or correlation matrix, and its rows would be taken for observations. Pass the "
                "observations, or else tmb.models.table_from_covariance(X, rows=their number)."
            )
        warn_of_slips(table, self.columns)
        self._name_dependencies(table, self.columns)

    def _exactly_fitted(self) -> int:
        """With a noise for each column, the model can fit exactly a column that is a function of this many."""
        return 0

    def _name_dependencies(
        self, table: Tensor, names: list[str] | None, among: list[int] | None = None
    ) -> None:
        found = dependencies(table, among)
        fatal = [dependency for dependency in found if len(dependency.sources) <= self._exactly_fitted()]
        if fatal and self.is_inferred("noise") and "noise" not in self.priors:
            raise ValueError(
                f"X has exactly dependent columns: {listed([dependency.describe(names) for dependency in fatal])}. "
                "Their noise would fall to zero, where no fit can follow it. Drop one column of each such set."
            )
        if found:
            warn(
                f"X has exactly dependent columns: {listed([dependency.describe(names) for dependency in found])}. "
                "The model counts them as separate evidence; drop one column of each such set."
            )

    def read_labels(self, labels: Any, rows: int, count: int, name: str, fitting: bool) -> Tensor:
        """Indices below `count`, with −1 for missing. An integer tensor is taken to hold such indices already."""
        labels = as_column(labels, name)
        if isinstance(labels, Tensor) and not labels.is_floating_point() and labels.shape == (rows,):
            # Relabelling an integer tensor would be ambiguous, since prepared data pass through here again.
            if has_values(labels) and rows and not -1 <= labels.min() <= labels.max() < count:
                raise ValueError(
                    f"{name} as an integer tensor must run from 0 to {count - 1}; pass other labels as a list."
                )
            self.classes = None if fitting else self.classes
            return labels.long().to(self.center.device)
        known = None if fitting else self.classes or list(range(count))
        index, classes = read_labels(labels, rows, known, name)
        if fitting and set(classes) <= set(range(count)):
            index, classes = read_labels(labels, rows, list(range(count)), name)
        if len(classes) != count:
            raise ValueError(
                f"{name} has {len(classes)} distinct labels, but the model was built for {count}."
            )
        self.classes = classes
        return index.to(self.center.device)

    def learn_units(self, table: Tensor, constant_columns: bool = True) -> Tensor:
        """Set `center` and `spread`, which the default priors follow, and return the counts of observed cells."""
        counts, center, spread = column_moments(table, self.columns)
        if not (spread > 0).any() or not (constant_columns or (spread > 0).all()):
            raise ValueError(
                f"X is constant in {column_label(self.columns, int(spread.argmin()))}; drop that column."
            )
        self.center.copy_(center)
        self.spread.copy_(spread)
        return counts

    def require_rank(self, rank: int, rows: int | None = None, name: str = "rank") -> int:
        """Refuse a rank that leaves no residual in these features and rows."""
        limit = min(self.n_features, rows or self.n_features) - 1
        if require_count(name, rank) > limit:
            sizes = f"{self.n_features} features" + (f" and {rows} rows" if rows else "")
            raise ValueError(
                f"{name}={rank} is too large: with {sizes} the limit is {limit}. Lower {name}."
                + ONE_COLUMN * (self.n_features == 1)
            )
        return rank

    def default_priors(self) -> Priors:
        """A torch distribution for each name. A frame that has none is uniform, and another parameter flat."""
        raise NotImplementedError

    def _priors(self, like: Tensor) -> Priors:
        priors = self.default_priors() | self.priors
        for name, (checked, ends) in self._restricted.items():
            # `priors` may have been changed since it was checked.
            if checked is self.priors.get(name) and (prior := priors.get(name)) is not None:
                priors[name] = Restricted(prior, ends)
        # The built-in defaults are made in place and without checks.
        return {
            name: placed_like(prior, like)
            if name in self.priors or private.validates(prior) or name in self._restricted
            else prior
            for name, prior in priors.items()
        }

    def joint_log_prior(self, values: Values) -> Tensor | float:
        """Prior terms `(chain,)` that tie several parameters together."""
        return 0.0

    def _log_prior(self, values: Values, priors: Priors) -> Tensor:
        return independent_log_prior(values, priors) + self.joint_log_prior(values)

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        """What `row_log_likelihood` takes after the values. A fit computes it once."""
        return data

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        """The log likelihood `(chain, rows)` of a batch of values."""
        raise NotImplementedError

    def prepare(self, X: Any, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors. When fitting, the column names are remembered."""
        return (self.read_table(X, fitting),)

    def log_prior(self) -> Tensor:
        """The log prior density of the constrained values."""
        return self._log_prior(self.batched_values(), self._priors(self.center))[0]

    def log_likelihood(self, *data: Any) -> Tensor:
        """The log likelihood of each row, `(rows,)`."""
        data = self.prepare(*data)
        rows = self.row_log_likelihood(self.batched_values(data[0]), *self.summarize_data(*data))
        return checked_rows(rows, 1)[0]

    def log_prob(self, *data: Any) -> Tensor:
        """The log posterior density, up to a constant."""
        return self.log_prior() + self.log_likelihood(*self._unwrapped(data)).sum()

    def _unwrapped(self, data: tuple[Any, ...]) -> Sequence[Any]:
        return Hooks(self).unwrapped(data) if data and isinstance(data[0], MomentsOnly) else data

    def routes(self, *data: Any) -> Iterable[Route]:
        """Hook: the ways to sample that may beat the general one, best first."""
        return ()

    def batched_density(self, *data: Any) -> BatchedDensity:
        """The density for all chains at once: that of the best route for HMC, or else the model's own."""
        route = preferred(route for route in self.routes(*data) if route.is_plain)
        return (
            route.density()
            if route and route.density
            else ModelDensity(self, self.summarize_data(*data), data[0].numel())
        )

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for the parameters' dimensions."""
        return self._axes

    def coordinates(self) -> dict[str, list[str] | None]:
        """Hook: labels for the axes that `axes()` names."""
        return {
            "feature": own_names(self.columns),
            "group": self.classes and [str(label) for label in self.classes],
        }

    def draw_joint_prior(self, values: Values) -> Values:
        """Replace the draws of the parameters that `joint_log_prior` covers. It uses the global random state."""
        return values

    def _ppca_priors(self) -> Priors:
        total = self.spread.norm()
        return {
            "scales": half_normal(2 * total),
            "noise": half_normal(total),
            "mean": self._mean_prior(),
        }

    def _mean_prior(self) -> Distribution:
        return normal(self.center, 10 * self.spread.max())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "_axes" in state else with_variants(state))
        keep_frames(self)

    def _saved_labels(self) -> dict[str, Any]:
        """The attributes that a `state_dict` keeps beside its tensors."""
        return {"columns": self.columns, "classes": self.classes}

    def get_extra_state(self) -> Tensor:
        """Bytes of JSON in a tensor, so that a `state_dict` holds nothing but tensors."""
        levels = {"levels": self.levels} if self.levels else {}
        text = json.dumps({"version": STATE_VERSION} | self._saved_labels() | levels)
        return torch.tensor(list(text.encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        with as_damage("The state_dict's _extra_state", "state"):
            saved = json.loads(bytes(state.tolist()))
            is_newer = saved["version"] > STATE_VERSION
        if is_newer:
            raise ValueError(
                f"This state_dict has version {saved['version']}; upgrade torchmanifold_bayes to read it."
            )
        for name in (*self._saved_labels(), "levels"):
            setattr(self, name, saved.get(name))


keep_old_names(Model)


def generator_for(seed: int | Generator | None, like: Tensor) -> Generator | None:
    """None stays None, so that `simulate` follows the global state, as `Posterior.apply` needs."""
    return Generator(like.device).manual_seed(seed) if isinstance(seed, int) else seed


def variant(name: str, given: Any, kind: type[V], **named: V) -> V:
    """The object that an argument is, or that it names."""
    if isinstance(given, kind):
        return given
    require_choice(name, given, named)
    return named[given]
