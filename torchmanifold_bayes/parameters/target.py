"""The bridge from a module and its data to a log density over batches of constrained values."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn

from .._checks import require_positive, require_real
from .._random import as_generator, normal
from ..geometry.frames import newton_schulz
from ..geometry.manifolds import Frames
from ..recording import ErrorWatch, Subroutine, Unrecordable, is_recorded
from .batched import Spliced, Values, value_and_slopes
from .bounds import Bounded
from .constrain import assign
from .copies import copy_module, with_precision
from .data import map_tensors, move, row_count, tensors_in
from .filling import filling
from .guards import Guards, masked
from .hooks import Hooks
from .manifolds import manifold_of, require_on_manifold
from .masks import without_checks
from .row_checks import require_row_likelihood
from .sites import Shadow, Site, find_sites

LogProb = Callable[..., Tensor] | tuple[Callable[..., Tensor], Callable[..., Tensor]] | None
_TRIAL_CELLS = 2**20
_LONG = 1000
"""Operations, from which on recording a density takes a noticeable share of a run."""
_SMALL = 50
"""Numbers to an operation. With fewer, a run is so short that a third as many operations are noticeable."""


def device_of(module: nn.Module) -> torch.device:
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, but got {type(module).__name__}.")
    for parameter in module.parameters():
        return parameter.device
    raise ValueError("The module has no parameters; register the unknowns as torch.nn.Parameter.")


def inference_device(module: nn.Module) -> torch.device:
    if (device := device_of(module)).type == "mps":
        raise ValueError(
            "Inference keeps its sums in float64, which Apple's MPS lacks. Pass module.cpu(); layers can still train on MPS."
        )
    return device


@torch.no_grad()
def _require_valid_start(module: nn.Module) -> None:
    for name, parameter in module.named_parameters():
        name = name.replace("parametrizations.", "").removesuffix(".original")
        if parameter.is_meta:
            raise ValueError(
                f"{name} is on the meta device, and has no value. Load the module's state first."
            )
        if parameter.requires_grad:
            require_real(name, parameter.dtype)
        if not parameter.isfinite().all():
            raise ValueError(
                f"The start of {name} is not finite; give it a finite value inside its constraint."
            )
        require_on_manifold(parameter, name)


def _density_functions(module: nn.Module, log_prob: LogProb) -> tuple[Any, Any]:
    """The whole log density, and the pair (prior, per-row likelihood) if it has one."""
    pair: Any = log_prob if isinstance(log_prob, tuple) else None
    if log_prob is None:
        if hasattr(module, "log_prior") and hasattr(module, "log_likelihood"):
            pair = (_module_prior, _module_likelihood)
        if hasattr(module, "log_prob"):
            return _module_log_prob, pair
        if pair is None:
            raise TypeError(
                f"{type(module).__name__} has no density. Give it log_prob(*data), or log_prior() and "
                "log_likelihood(*data), or pass log_prob=fn(module, *data)."
            )
    return (None, pair) if pair else (log_prob, None)


def _module_log_prob(module: Any, *data: Any) -> Tensor:
    return module.log_prob(*data)


def _module_prior(module: Any) -> Tensor:
    return module.log_prior()


def _module_likelihood(module: Any, *data: Any) -> Tensor:
    return module.log_likelihood(*data)


class Target:
    """A private copy of a module, in the working dtype, with its data. The caller's module is not touched.

    Args:
        ranks: what shares a start, and sums tensors, over the processes of a distributed run.
        for_mode: whether only the mode is wanted, which no measure or factor of the density moves.
        as_written: keep the module's own coordinates, in which a checkpoint of version 1 was made.
        as_released: keep the density that a checkpoint of version 1 or 2 was made of.
        temperature: what `log_prob` divides the density by.
        start: sets the copy's values, in place of its own `initialize`.
    """

    vectorizes: bool | None = None
    """Whether vmap can batch the density. It is taken to, until `check_density` has tried."""
    obstacle: str | None = None
    """Why it cannot."""
    guards: Guards | None = None
    """None if vmap needs no help."""
    fills = False
    """Whether vmap needs `filling`, which slows every operation."""
    operations = work = 0
    """How many operations one evaluation runs, and how many numbers they compute, if it has been checked."""
    _subroutine: Subroutine | None = None
    may_catch = False
    """Whether the density has code that could catch an operation's error."""

    def __init__(
        self,
        module: nn.Module,
        data: tuple[Any, ...],
        log_prob: LogProb,
        generator: Generator,
        initialize: bool = True,
        ranks: Any = None,
        *,
        for_mode: bool = False,
        as_written: bool = False,
        as_released: bool = False,
        temperature: float = 1.0,
        start: Callable[["Target"], None] | None = None,
    ) -> None:
        self.temperature = require_positive("temperature", temperature)
        self.device = device_of(module)
        self._whole, self.pair = _density_functions(module, log_prob)
        # A module's hooks describe its own density, not one that the caller supplies.
        self.uses_hooks = log_prob is None
        if temperature != 1 and self.uses_hooks and getattr(module, "requires_gibbs", False):
            raise ValueError(
                f"This {type(module).__name__} has only its own sweep, which takes no temperature; leave it out."
            )
        self.ranks = ranks
        self.for_mode, self.as_written, self._rows_checked = for_mode, as_written, False
        _require_valid_start(module)
        self.module: Any = copy_module(module)
        if as_released and hasattr(self.module, "is_as_released"):
            vars(self.module)["is_as_released"] = True
        # A warm start keeps the names and classes that it has, but a module that has none learns them.
        data = tuple(
            self.hooks.prepare(
                *self.hooks.unwrapped(data),
                fitting=initialize or not getattr(self.module, "knows_labels", True),
            )
        )
        self.dtype = torch.float32
        for item in (*module.parameters(), *tensors_in(data)):
            if item.is_floating_point():
                self.dtype = torch.promote_types(self.dtype, item.dtype)
        self.data: tuple[Any, ...] = map_tensors(Tensor.detach, move(data, self.device, self.dtype))
        with_precision(self.module, self.dtype)
        with torch.no_grad():
            self._reproject_frames()
            self.initialized = initialize and "initialize" in self.hooks
            if start is not None:
                start(self)
            elif self.initialized:
                self.hooks.initialize(*self.data, generator=generator)
        if ranks is not None:
            ranks.share_start(self.module)
        self.read_sites()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A guide that the first release pickled holds a target without these."""
        added = {
            "ranks": None,
            "for_mode": False,
            "as_written": True,
            "_rows_checked": True,
            "temperature": 1.0,
        }
        vars(self).update(added | state)
        if "wanted_start" not in state:
            self.vectorizes = state["_vectorizes"]
            self.wanted_start = {site.name: site.value(site.start) for site in self.unknowns}

    def total(self, tensor: Tensor) -> Tensor:
        return tensor if self.ranks is None else self.ranks.total(tensor)

    def read_sites(self) -> None:
        raw = [path for path, _ in self.module.named_parameters()] if self.as_written else []
        self.sites = find_sites(self.module, raw)
        self.wanted_start = {
            name: site.value(site.start).clone() for name, site in self.sites.items() if site.trainable
        }
        """Before the priors' bounds moved it."""
        for name, ends in self.hooks.bounds().items():
            site = self.sites[name]
            if site.trainable and not self.as_written:
                site = self.sites[name] = site.within(ends)
            value = site.value(site.start)
            if ((value < ends[0]) | (value > ends[1])).any():
                raise ValueError(
                    f"{name} is outside the support of its prior, and cannot be moved inside. Give it a prior that "
                    "covers all its values, or start it inside and pass initialize=False."
                )
            if site.trainable:
                assign(self.module, name, value)
        self.unknowns: list[Site] = [
            site for site in self.sites.values() if site.trainable and site.start.numel()
        ]
        if not self.unknowns:
            raise ValueError("Every parameter has requires_grad=False, so there is nothing to infer.")
        self.shadow = Shadow(self.module, raw)

    def assign(self, values: Values) -> None:
        for name, value in values.items():
            chart = self.sites[name].chart if name in self.sites else None
            # A value well outside is a start, which `read_sites` moves well inside.
            if isinstance(chart, Bounded) and torch.allclose(
                clear := chart.clear_of_ends(value), value, 1e-3
            ):
                value = clear
            assign(self.module, name, value)
        # Products in TF32 leave a frame further from orthonormal than the next check allows.
        if self.dtype == torch.float32:
            self._reproject_frames()

    def start_at(self, values: Values) -> None:
        self._subroutine = self._subroutine if set(values) <= {site.name for site in self.unknowns} else None
        self.assign(values)
        self.read_sites()

    @torch.no_grad()
    def _reproject_frames(self) -> None:
        """A frame made in float32 is not orthonormal to float64's precision."""
        for name, parameter in self.module.named_parameters():
            if isinstance(manifold_of(parameter, name), Frames):
                parameter.copy_(newton_schulz(newton_schulz(parameter)))

    @property
    def hooks(self) -> Hooks:
        return Hooks(self.module if self.uses_hooks else None)

    def convert(self, data: tuple[Any, ...]) -> tuple[Any, ...]:
        """Other data, such as a minibatch, in the form that the module's methods take."""
        return move(tuple(self.hooks.prepare(*data, fitting=False)), self.device, self.dtype)

    @property
    def has_free_rows(self) -> bool:
        """Whether the likelihood takes any rows."""
        return self.pair is not None and not getattr(self.module, "has_row_parameters", False)

    @property
    def is_sum_of_pair(self) -> bool:
        return self._whole is None

    @property
    def has_routes(self) -> bool:
        """Routes restate the density, with Jacobians and integrals that hold only as it is: untempered."""
        hooks = self.hooks
        return self.temperature == 1 and any(
            name in hooks for name in ("routes", "batched_density", "sharded_density", "conditionals")
        )

    @property
    def trial_data(self) -> tuple[Any, ...]:
        """What checks run on: of a large table whose density is slow enough to have routes, evenly spaced rows."""
        first = self.data[0] if self.data else None
        is_table = (
            isinstance(first, Tensor) and first.layout == torch.strided and first.numel() > _TRIAL_CELLS
        )
        if first is None or not (is_table and self.has_routes and self.has_free_rows):
            return self.data
        step = max(1, min(first.numel() // _TRIAL_CELLS, len(first) // 2))
        return tuple(
            x[::step] if isinstance(x, Tensor) and x.shape[:1] == first.shape[:1] else x for x in self.data
        )

    @torch.no_grad()
    def check_rows(self) -> None:
        if not self._rows_checked:
            require_row_likelihood(functools.partial(self.pair[1], self.shadow.module), self.trial_data)
            self._rows_checked = True

    def require_pair(self, purpose: str) -> None:
        if not self.has_free_rows:
            raise ValueError(
                f"{purpose} needs log_prior() and a per-row log_likelihood(*data), and no parameter per row. "
                "Give the module both, or pass log_prob=(prior_fn, likelihood_fn)."
            )
        self.check_rows()

    def evaluate(self, module: nn.Module, data: tuple[Any, ...], rows: int | None = None) -> Tensor:
        """The log density of one module. With `rows`, the data are a minibatch of a table of that many."""
        if rows is None and self._whole is not None:
            return self._whole(module, *data)
        return self.evaluate_pair(module, data, rows)

    def evaluate_pair(self, module: nn.Module, data: tuple[Any, ...], rows: int | None = None) -> Tensor:
        likelihood = self.pair[1](module, *data).sum()
        return self.pair[0](module) + (likelihood if rows is None else likelihood * (rows / row_count(data)))

    def _batched(self, function: Callable[[Any], Tensor], values: Values) -> Tensor:
        if self.vectorizes is False:
            return self.shadow.looped(function, values)
        if self.guards is not None and torch.compiler.is_compiling():
            return self.shadow.looped(function, values)
        if not self.may_catch:
            return self._vectorized(function, values)
        # Under vmap, one chain's error would send every chain down the handler's path.
        with ErrorWatch() as watch:
            try:
                value = self._vectorized(function, values)
            except (RuntimeError, ValueError):
                if not watch.saw_error:
                    raise
        return self.shadow.looped(function, values) if watch.saw_error else value

    @property
    def masks_checks(self) -> bool:
        """A CPU reads a verdict for free, and a density that catches errors must see them."""
        return self.device.type != "cpu" and not self.may_catch and not torch.compiler.is_compiling()

    def under_vmap(self, function: Callable[[Any], Tensor], values: Values) -> Tensor:
        return self.shadow.vectorized(filling(function) if self.fills else function, values)

    def _vectorized(self, function: Callable[[Any], Tensor], values: Values) -> Tensor:
        batched = masked(function, self.guards)
        try:
            return self.under_vmap(without_checks(batched) if self.masks_checks else batched, values)
        except (RuntimeError, ValueError, IndexError):
            if self.guards is None:
                raise
        # A point that a guard would have refused may have met an error further on.
        return self.shadow.looped(function, values)

    def record_if_long(self) -> None:
        """Ahead of the recordings for compiled code, which then share this one."""
        least = _LONG // 3 if self.work < _SMALL * self.operations else _LONG
        if self.operations < least or not self.vectorizes or self._subroutine is not None:
            return
        names = [site.name for site in self.unknowns]

        density = masked(lambda module: self.evaluate(module, self.data), self.guards)

        def of_one_chain(tensors: list[Tensor]) -> Tensor:
            # vmap's views would be half of all the operations.
            value = self.shadow.call(density, {n: t[0] for n, t in zip(names, tensors, strict=True)})
            return value.reshape(1) / self.temperature

        # Whatever stops it will stop those recordings too, and they report it.
        with contextlib.suppress(Unrecordable, RuntimeError, ValueError):
            self._subroutine = Subroutine(
                lambda *tensors: value_and_slopes(of_one_chain, tensors), [self.repeated(n, 1) for n in names]
            )

    def _as_one_step(self, values: Values) -> Tensor | None:
        if self._subroutine is None or {n for n, v in values.items() if is_recorded(v)} != {
            s.name for s in self.unknowns
        }:
            return None
        tensors = [values[site.name] for site in self.unknowns]
        results = self._subroutine.as_step([tensor.detach() for tensor in tensors])
        return None if results is None else Spliced.apply(*results, *tensors)

    def log_prob(self, values: Values, data: tuple[Any, ...], rows: int | None = None) -> Tensor:
        """The tempered log density `(chain,)` of a batch of values."""
        known = {name: value for name, value in values.items() if name in self.shadow}
        if data is self.data and rows is None and (value := self._as_one_step(known)) is not None:
            return value
        value = self._batched(lambda module: self.evaluate(module, data, rows), known).reshape(-1)
        return value if self.temperature == 1 else value / self.temperature

    def start_values(self, chains: int) -> Values:
        return {name: self.repeated(name, chains) for name in self.sites}

    def near_start(self) -> Values:
        """Always the same point. The start itself, often all zeros, could hide a change in the density."""
        generator = as_generator(0, self.device)
        return {site.name: site.displaced(0.1 * normal(site.start, generator)) for site in self.unknowns}

    def repeated(self, name: str, chains: int) -> Tensor:
        value = self.shadow.current(name).detach()
        return value.expand(chains, *value.shape)
