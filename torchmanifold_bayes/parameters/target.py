"""The bridge from a module and its data to a log density over batches of constrained values."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn

from .._checks import InferenceWarning
from ..geometry.frames import newton_schulz
from .data import as_tensors, move, require_no_infinity, row_count
from .hooks import Values, density_hook
from .manifolds import manifold_kind, require_on_manifold
from .sites import Shadow, find_sites

LogProb = Callable[..., Tensor] | tuple[Callable[..., Tensor], Callable[..., Tensor]] | None


def device_of(module: nn.Module) -> torch.device:
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, but got {type(module).__name__}.")
    for parameter in module.parameters():
        return parameter.device
    raise ValueError("The module has no parameters; register the unknowns as torch.nn.Parameter.")


def _require_valid_start(module: nn.Module) -> None:
    for name, parameter in module.named_parameters():
        name = name.replace("parametrizations.", "").removesuffix(".original")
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
    """A private copy of a module, in the working dtype, with its data. The caller's module is not touched."""

    def __init__(
        self,
        module: nn.Module,
        data: tuple[Any, ...],
        log_prob: LogProb,
        generator: Generator,
        initialize: bool = True,
        synchronize: Callable[[nn.Module], None] | None = None,
    ) -> None:
        self.device = device_of(module)
        self._whole, self.pair = _density_functions(module, log_prob)
        # A module's hooks describe its own density, not one that the caller supplies.
        self.uses_hooks = log_prob is None
        _require_valid_start(module)
        self.module: Any = copy.deepcopy(module)
        data = self._tensors(data, fitting=initialize)
        self.dtype = torch.float32
        for item in (*module.parameters(), *data):
            if isinstance(item, Tensor) and item.is_floating_point():
                self.dtype = torch.promote_types(self.dtype, item.dtype)
        self.data = tuple(
            d.detach() if isinstance(d, Tensor) else d for d in move(data, self.device, self.dtype)
        )
        self.module.to(self.dtype)
        with torch.no_grad():
            self._polish_frames()
            self.initialized = initialize and self.hook("initialize") is not None
            if self.initialized:
                self.hook("initialize")(*self.data, generator=generator)
        if synchronize is not None:
            synchronize(self.module)
        self.sites = find_sites(self.module)
        self.unknowns = [site for site in self.sites.values() if site.trainable and site.start.numel()]
        if not self.unknowns:
            raise ValueError("Every parameter has requires_grad=False, so there is nothing to infer.")
        self.shadow = Shadow(self.module)
        self.vectorizes = self._check_density()

    def _polish_frames(self) -> None:
        """A frame made in float32 is not orthonormal to float64's precision."""
        for name, parameter in self.module.named_parameters():
            if manifold_kind(parameter, name) in ("stiefel", "grassmann"):
                parameter.copy_(newton_schulz(newton_schulz(parameter)))

    def hook(self, name: str) -> Any:
        if not self.uses_hooks:
            return None
        restates_density = name in ("batched_density", "sharded_density", "conditionals")
        return density_hook(self.module, name) if restates_density else getattr(self.module, name, None)

    def _tensors(self, data: tuple[Any, ...], fitting: bool) -> tuple[Any, ...]:
        if self.hook("prepare") is not None:
            return tuple(self.module.prepare(*data, fitting=fitting))
        data = as_tensors(data, fitting)
        require_no_infinity(data)
        return data

    def convert(self, data: tuple[Any, ...]) -> tuple[Any, ...]:
        """Other data, such as a minibatch, in the form that the module's methods take."""
        return move(self._tensors(data, fitting=False), self.device, self.dtype)

    def require_pair(self, purpose: str) -> None:
        if self.pair is None or getattr(self.module, "has_row_parameters", False):
            raise ValueError(
                f"{purpose} needs log_prior() and a per-row log_likelihood(*data), and no parameter per row. "
                "Give the module both, or pass log_prob=(prior_fn, likelihood_fn)."
            )

    def evaluate(self, module: nn.Module, data: tuple[Any, ...], rows: int | None = None) -> Tensor:
        """The log density of one module. With `rows`, the data are a minibatch of a table of that many."""
        if rows is None and self._whole is not None:
            return self._whole(module, *data)
        likelihood = self.pair[1](module, *data).sum()
        return self.pair[0](module) + (likelihood if rows is None else likelihood * (rows / row_count(data)))

    def log_prob(self, values: Values, data: tuple[Any, ...], rows: int | None = None) -> Tensor:
        """The log density `(chain,)` of a batch of values."""
        run = self.shadow.vectorized if self.vectorizes else self.shadow.looped
        known = {name: value for name, value in values.items() if name in self.shadow}
        return run(lambda module: self.evaluate(module, data, rows), known).reshape(-1)

    def start_values(self, chains: int) -> Values:
        return {name: self.repeated(name, chains) for name in self.sites}

    def repeated(self, name: str, chains: int) -> Tensor:
        value = self.shadow.current(name).detach()
        return value.expand(chains, *value.shape)

    def _check_density(self) -> bool:
        """Refuse a density that is random, not a scalar or not finite; return whether vmap can batch it."""
        if self.hook("batched_density") or self.hook("conditionals"):
            # These hooks exist because the plain density is costly; the kernel checks the start through them.
            return True
        restless = [
            name
            for name, part in self.module.named_modules()
            if part.training
            and (
                getattr(part, "track_running_stats", False)
                or ("Dropout" in type(part).__name__ and part.p > 0)
            )
        ]
        if restless:
            raise ValueError(
                f"The density is random or changes as it runs: {', '.join(restless)} is dropout or batch norm "
                "in training mode. Call module.eval() first."
            )
        one = lambda module: self.evaluate(module, self.data)  # noqa: E731
        with (
            torch.no_grad(),
            torch.random.fork_rng(devices=[self.device] if self.device.type == "cuda" else []),
        ):
            first, second = one(self.shadow.module), one(self.shadow.module)
            if not isinstance(first, Tensor) or first.numel() != 1:
                got = tuple(first.shape) if isinstance(first, Tensor) else type(first).__name__
                raise ValueError(
                    f"log_prob must return a scalar tensor, but returned {got}. Sum over the rows."
                )
            if not first.isfinite():
                raise ValueError(self._explain_bad_start(first))
            if not torch.isclose(first, second, rtol=8 * torch.finfo(first.dtype).eps, atol=0):
                raise ValueError(
                    "The density is random: two calls at one point differ. Call module.eval(), and keep random "
                    "draws out of log_prob."
                )
            try:
                self.shadow.vectorized(
                    one, {site.name: self.repeated(site.name, 1) for site in self.unknowns}
                )
            except (RuntimeError, ValueError, TypeError) as error:
                warnings.warn(
                    f"vmap cannot batch log_prob ({str(error).splitlines()[0][:120]}), so chains are evaluated "
                    "in a loop. Results are the same; torch.where in place of branches and .item() is faster.",
                    InferenceWarning,
                    stacklevel=4,
                )
                return False
        return True

    def _explain_bad_start(self, value: Tensor) -> str:
        """Name the parameters with a broken gradient, or those whose change alone mends the density."""
        one = lambda module: self.evaluate(module, self.data)  # noqa: E731
        suspects = []
        for site in self.unknowns:
            trials = (
                [-site.start] if site.kind != "free" else [site.start + step for step in (1, -1, 10, -10)]
            )
            for raw in trials:
                try:
                    if self.shadow.call(one, {site.name: site.value(raw)}).isfinite():
                        suspects.append(site.name)
                        break
                except (RuntimeError, ValueError):
                    continue
        missing = any(
            isinstance(d, Tensor) and d.layout == torch.strided and d.isnan().any() for d in self.data
        )
        return (
            f"The log density at the start is not finite ({float(value)}). Check the starting value of "
            f"{', '.join(suspects or [site.name for site in self.unknowns])}, and constrain it with "
            "tmb.constrain if it has a range." + " The data hold NaN, which log_prob must mask." * missing
        )
