"""The result of inference."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._checks import require_count, require_fraction
from .._memory import require_memory
from .._random import Seed, as_generator, borrowed_global_state
from .._torch_private import tree_flatten, tree_leaves, tree_map, tree_unflatten
from ..parameters.base_weights import plain_key, without_base_weights
from ..parameters.batched import Values
from ..parameters.copies import copy_module, with_precision
from ..parameters.data import as_arguments, as_tensors, move
from ..parameters.guards import unanimous
from ..parameters.sites import Shadow, find_sites, fixed_values
from ..parameters.target import device_of
from . import export
from .diagnostics import Diagnosis, diagnose, diagnose_together, with_history
from .mixing import mixing_notes
from .storage import as_damage, read_tree, write_tree
from .subspace import SubspaceSummary, summarize_subspace
from .summary import Summary, central_interval, entry_frame, printable, summarize

_CHUNK_NUMBERS = 2**19
_CHUNK_WEIGHTS = 2**21
"""A large network's activations are large too, however few of its weights are drawn."""
_MOST_NOTES = 4


class Posterior(Mapping[str, Tensor]):
    """A mapping from parameter names to constrained draws `(chain, draw, ...)`, stored on the CPU.

    Attributes:
        stats: sampler statistics `(chain, draw)`, such as "acceptance", "divergent" and "steps".
        info: facts about the run, such as "gradients" (summed over chains, warm-up included).
        module: a private copy of the model, with the priors and fixed values that the run used.

    >>> posterior = Posterior({"x": torch.randn(4, 500, 3)})
    >>> lower, upper = posterior.interval("x")
    """

    _modes: tuple["Posterior", ...] = ()
    _left_out: Sequence[str] = ()

    def __init__(
        self,
        values: Mapping[str, Tensor],
        stats: Mapping[str, Tensor] | None = None,
        info: Mapping[str, Any] | None = None,
        module: nn.Module | None = None,
        *,
        modes: Sequence["Posterior"] = (),
    ) -> None:
        shapes = {tuple(value.shape[:2]) for value in values.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != 2:
            raise ValueError(
                f"values must all start with the same (chain, draw) dimensions, but have {shapes}."
            )
        self._values, self.stats, self.info = dict(values), dict(stats or {}), dict(info or {})
        self.module: Any = module
        self.chains, self.draws = shapes.pop()
        self._diagnosis: Diagnosis | None = None
        self._saved_module: dict[str, Any] = {}
        self._modes = tuple(modes)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._values:
            raise KeyError(f"{name!r} is not in this posterior, which has {list(self)}.")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}{tuple(value.shape[2:])}" for name, value in self.items())
        return printable(f"Posterior({self.chains} chains × {self.draws} draws: {shapes})")

    def mean(self, name: str) -> Tensor:
        """The posterior mean of a parameter."""
        return self._pooled(name).mean(0)

    def interval(self, name: str, level: float = 0.9) -> Tensor:
        """The ends `(2, ...)` of the central credible interval of each entry."""
        return central_interval(self._pooled(name), require_fraction("level", level))

    def _pooled(self, name: str) -> Tensor:
        draws = self[name].flatten(0, 1)
        return draws if draws.is_floating_point() else draws.double()

    def modes(self) -> list["Posterior"]:
        """The modes that a search found and chains could not pass between, heaviest first; otherwise just this one.

        Each has its own draws, diagnosis and `weight`. This posterior's draws are theirs, mixed by those weights.
        """
        return list(self._modes or [self])

    @property
    def weight(self) -> float:
        """Of one of `modes()`, its estimated share of the mass. `info["weight_interval"]` is a 95% interval."""
        return self.info.get("weight", 1.0)

    def diagnose(self) -> Diagnosis:
        """The worst R-hat and ESS over all entries, and any problems in plain words."""
        if self._modes:
            health = diagnose_together([m.diagnose() for m in self._modes], [m.info for m in self._modes])
        else:
            health = self._diagnosis = self._diagnosis or diagnose(self, self.stats, self.info)
        return with_history(health, self.info)

    def summary(self, *names: str, level: float = 0.9, max_entries: int | None = None) -> Summary:
        """Means, intervals, MCSE, bulk ESS and R-hat. With no `names`, the first 8 entries of each parameter."""
        require_fraction("level", level)
        health = self.diagnose()
        notes = [
            f"{self.chains} chains × {self.draws} draws. Over all entries: largest R-hat {health.rhat:.3f}, smallest "
            f"ESS {health.ess:.0f}, {health.divergences} divergences.",
            *health.problems,
            *([health.search] if "search" in self.info else []),
        ]
        if "pareto_k" in self.info:
            kind = "Laplace" if self.info.get("method") == "laplace" else "variational"
            tail = self.info["pareto_k"]
            check = "which has no Pareto k" if math.isnan(tail) else f"with Pareto k = {tail:.2f}"
            notes = [f"Independent draws from a {kind} approximation, {check}."]
        if (temperature := self.info.get("temperature", 1)) != 1:
            notes.append(f"The density was tempered, with temperature={temperature:g}.")
        if restarts := self.info.get("restarts"):
            notes.append(
                f"Warm-up restarted {len(restarts)} stuck or outweighed chains; see info['restarts']."
            )
        if modes := self.info.get("modes"):
            notes.append(f"The chains jumped between {modes} modes, and the draws mix them.")
        chosen = {name: self[name] for name in names or self}
        skipped = self.info.get("unidentified", ())
        mixing = [note for name in chosen if name not in skipped for note in mixing_notes(name, chosen[name])]
        notes += mixing[:_MOST_NOTES]
        return summarize(chosen, self.info, level, max_entries or (None if names else 8), notes)

    def to_pandas(self, name: str, statistic: str | None = None, *, level: float = 0.9) -> Any:
        """One parameter as a labelled DataFrame, with a row for each entry: its "mean", "sd", "lower" and "upper" ends.

        With one of those as `statistic`, it has only that, and a matrix keeps its shape.
        """
        return entry_frame(name, self._pooled(name), self.info, statistic, require_fraction("level", level))

    def subspace(self, name: str, *, level: float = 0.9, metric: str = "projection") -> SubspaceSummary:
        """The mean subspace of a frame, the trace of "projection" or "geodesic" distances to it, and a radius."""
        return summarize_subspace(self[name], level, metric)

    def thinned(self, draws: int) -> "Posterior":
        """About `draws` evenly spaced draws in all, for functions too costly to apply to every draw."""
        step = max(1, self.chains * self.draws // require_count("draws", draws))
        values, stats = (
            {n: v[:, step - 1 :: step] if step <= self.draws else v[:, -1:] for n, v in group.items()}
            for group in (self, self.stats)
        )
        return Posterior(values, stats, self.info, self.module, modes=[m.thinned(draws) for m in self._modes])

    def with_derived(self) -> "Posterior":
        """Add the quantities that the module's `derived(values)` hook computes from the parameters."""
        if set(self.info["parameters"]) <= set(self):
            device = device_of(self.module)
            fixed = fixed_values(find_sites(self.module).values(), self.draws)
            chains = [
                self.module.derived(fixed | {n: v[chain].to(device) for n, v in self.items()})
                for chain in range(self.chains)
            ]
            self._values |= {name: torch.stack([chain[name].cpu() for chain in chains]) for name in chains[0]}
            self.info["axes"] = {
                name: axes for name, axes in getattr(self.module, "axes", dict)().items() if name in self
            }
        return self

    def _results(self, function: Callable[[Any], Any], seed: Seed) -> Iterator[Any]:
        """`function` of each draw, in chunks. Under vmap if it can be traced, and in a loop if not."""
        if self.module is None:
            raise ValueError("This posterior has no model; pass one with Posterior.load(path, module=model).")
        missing = [name for name in self.info.get("parameters", ()) if name not in self]
        if missing:
            raise ValueError(
                f"{', '.join(missing)} was not stored; sample again without keep, or add it to keep."
            )
        shadow, device = Shadow(self.module, self), device_of(self.module)
        values = {name: value.flatten(0, 1) for name, value in self.items() if name in shadow}
        generator = as_generator(seed, device)

        def run(start: int, size: int, way: Callable[[Values], Any]) -> Any:
            chunk = {name: value[start : start + size].to(device) for name, value in values.items()}
            with torch.no_grad(), borrowed_global_state(generator), warnings.catch_warnings():
                # vmap then loops over that operation, as of attention, which is all that could be done.
                warnings.filterwarnings("ignore", "There is a performance drop")
                return way(chunk)

        # The quickest first. The checks of torch's distributions are branches, which vmap alone refuses.
        ways: list[Callable[[Values], Any]] = [
            lambda chunk: shadow.vectorized(function, chunk, "different"),
            lambda chunk: shadow.vectorized(unanimous(function), chunk, "different"),
            lambda chunk: shadow.looped(function, chunk),
        ]
        first = run(0, 1, ways[-1])
        yield first
        largest = max(tensor[0].numel() for tensor in (*tree_leaves(first), *values.values()))
        weights = sum(parameter.numel() for parameter in self.module.parameters())
        size = max(1, min(128, _CHUNK_NUMBERS // max(largest, 1), _CHUNK_WEIGHTS // weights))
        for start in range(1, self.chains * self.draws, size):
            while True:
                try:
                    result = run(start, size, ways[0])
                    break
                except (RuntimeError, ValueError, TypeError):
                    if not (ways := ways[1:]):
                        raise
            yield result

    def apply(self, function: Callable[[Any], Any], *, seed: Seed = None) -> Any:
        """`function(module)` for each draw, as `(chain, draw, ...)`. It may return a tuple or dict of tensors.

        `seed` fixes any random numbers that the function takes from torch's global state, which is restored.
        """
        # Joining the chunks at the end would take several times the result's memory.
        wholes, start, total = list[Tensor](), 0, self.chains * self.draws
        for chunk in self._results(function, seed):
            parts, layout = tree_flatten(chunk)
            if not wholes:
                size = total * sum(part[0].nbytes for part in parts)
                require_memory(
                    size, f"The results of {total:,} draws", "Use thinned(draws) first, or expect."
                )
                wholes = [part.new_empty((total, *part.shape[1:]), device="cpu") for part in parts]
            for place, (whole, part) in enumerate(zip(wholes, parts, strict=True)):
                if part.shape[1:] != whole.shape[1:]:
                    raise ValueError("function must give results of one shape for all the draws.")
                wholes[place] = whole.to(torch.promote_types(whole.dtype, part.dtype))
                wholes[place][start : start + len(part)] = part.cpu()
            start += len(parts[0])
        return tree_unflatten([whole.unflatten(0, (self.chains, self.draws)) for whole in wholes], layout)

    def expect(self, function: Callable[[Any], Any], *, seed: Seed = None) -> Any:
        """The posterior mean of `function(module)`, without holding all its values at once."""
        total = dtypes = None
        for chunk in self._results(function, seed):
            sums = tree_map(lambda part: part.sum(0, dtype=torch.float64), chunk)
            total = sums if total is None else tree_map(torch.add, total, sums)
            dtypes = tree_map(lambda part: part.dtype if part.is_floating_point() else torch.float64, chunk)
        return tree_map(lambda part, dtype: (part / (self.chains * self.draws)).to(dtype), total, dtypes)

    def predictive(self, *args: Any, seed: Seed = None, **options: Any) -> Any:
        """One `module.simulate(*args, **options)` per draw, as `(chain, draw, ...)`."""
        return self.apply(lambda module: module.simulate(*args, **options), seed=seed)

    def log_likelihood(self, *data: Any) -> Tensor:
        """The module's per-row log likelihood `(chain, draw, rows)`. The data may be one `DataLoader`."""
        if not hasattr(self.module, "log_likelihood"):
            raise ValueError("Pointwise log likelihoods need a module with log_likelihood(*data).")
        if len(data) == 1 and isinstance(data[0], DataLoader):
            return torch.cat([self.log_likelihood(*as_arguments(batch)) for batch in data[0]], 2)
        if hasattr(self.module, "prepare"):
            data = self.module.prepare(*data, fitting=False)
        dtype = next(self.module.parameters()).dtype
        data = move(as_tensors(data), device_of(self.module), dtype)
        return self.apply(lambda module: module.log_likelihood(*data))

    def to_arviz(self, *data: Any, **groups: Values) -> Any:
        """An `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x, with names and sampler statistics.

        Pass the data to add the pointwise log likelihood that `az.loo` needs. Keywords add groups, as in
        `posterior_predictive={"X": posterior.predictive(100)}`.
        """
        likelihood = {"rows": self.log_likelihood(*data)} if data else {}
        return export.to_arviz(
            {"posterior": self, "sample_stats": self.stats, "log_likelihood": likelihood, **groups}, self.info
        )

    def save(self, path: str | Path) -> None:
        """Write draws, statistics and the model's state to one file, atomically. docs/saving.md has the format."""
        state, left_out = (
            (self._saved_module, self._left_out) if self.module is None else without_base_weights(self.module)
        )
        # The format has no sparse tensors. They are constants, so `load` takes them from its module too.
        sparse = [key for key, v in state.items() if isinstance(v, Tensor) and v.layout != torch.strided]
        state, left_out = {key: v for key, v in state.items() if key not in sparse}, [*left_out, *sparse]
        whole, *modes = (
            {"values": p._values, "stats": p.stats, "info": p.info} for p in (self, *self._modes)
        )
        optional = {key: part for key, part in (("modes", modes), ("base_weights", left_out)) if part}
        write_tree(path, "posterior", whole | {"module": state} | optional)

    @classmethod
    def load(cls, path: str | Path, module: nn.Module | None = None) -> "Posterior":
        """Read a saved posterior, running no code from the file.

        `apply` and `expect` need `module`, a model built with the same arguments. It is copied, not changed.
        """
        saved = read_tree(path, "posterior")
        with as_damage(path, "posterior"):
            left_out, state = list(saved.get("base_weights", [])), dict(saved["module"])
            modes = [cls(mode["values"], mode["stats"], mode["info"]) for mode in saved.get("modes", ())]
            posterior = cls(saved["values"], saved["stats"], saved["info"], modes=modes)
        if module is not None:
            floats = [value.dtype for value in saved["values"].values() if value.is_floating_point()]
            module = with_precision(copy_module(module), floats[0] if floats else torch.float64)
            try:
                own = module.state_dict()
                keys = [key if key in own else plain_key(module, key) for key in left_out]
                module.load_state_dict(state | {key: own[key] for key in keys if key in own})
            except RuntimeError as error:
                raise ValueError(f"module is not the model that {path} was sampled from: {error}") from None
        for each in (posterior, *modes):
            each.module, each._saved_module, each._left_out = module, state, left_out
        return posterior
