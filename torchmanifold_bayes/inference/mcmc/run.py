"""The loop of a run: warm-up, draws, progress, checkpoints and interruption."""

import time
import warnings
from collections.abc import Collection
from typing import Any

import torch
from tqdm.auto import tqdm

from ..._checks import InferenceWarning
from ...parameters.hooks import Values
from .base import Context, Sampler, Stateful, Stats, restore, snapshot
from .checkpoint import Checkpoint
from .draws import DrawStore, select

STAT = "stat:"


class Run(Stateful):
    saved = ("sampler", "iteration", "thin", "goal", "warmup_gradients", "seconds")

    def __init__(
        self, sampler: Sampler, context: Context, warmup: int, keep: Collection[str] | None, bar: tqdm
    ) -> None:
        self.sampler, self.warmup, self.keep, self.bar = sampler, warmup, keep, bar
        self.density, self.generator, self.pool = context.density, context.generator, context.pool
        self.store = DrawStore()
        self.checkpoint: Checkpoint | None = None
        self.iteration, self.thin, self.goal, self.warmup_gradients = -1, 1, 0, 0
        self.seconds = {"warmup": 0.0, "sampling": 0.0}
        self.disk_failed = False

    def current(self) -> Values:
        values, custom = self.sampler.values(), self.density.custom
        if custom is not None:
            decoded = custom.decode(self.density.fixed | values, self.generator)
            values = {name: decoded[name] for name in (*values, *custom.collapsed)}
        order = [name for name in self.density.target.sites if name in values]
        return select({name: values[name] for name in (*order, *values)}, self.keep)

    def resume(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        saved = checkpoint.load(self.store, self.density.target.device)
        if saved is not None:
            restore(self, saved)
            self.generator.set_state(saved["generator"].cpu())
            self.density.evaluations[0] = saved["gradients"]

    def save(self, always: bool = False) -> None:
        if self.checkpoint is None or not (always or self.checkpoint.due):
            return
        extra = {"generator": self.generator.get_state(), "gradients": self.density.evaluations[0]}
        try:
            self.checkpoint.save(snapshot(self) | extra, self.store)
        except OSError as error:
            if not self.disk_failed:
                message = f"The checkpoint could not be written ({error}). The last good one stands, and sampling goes on."
                warnings.warn(message, InferenceWarning, stacklevel=2)
            self.disk_failed = True

    def _tick(self, phase: str, since: float) -> None:
        self.seconds[phase] += time.perf_counter() - since
        self.bar.update()
        self.save()

    def warm_up(self) -> None:
        self.bar.total, self.bar.n = self.warmup + self.goal, max(self.iteration, 0) + self.store.count
        self.bar.set_description("warm-up")
        while self.iteration < self.warmup:
            since = time.perf_counter()
            if self.iteration < 0:
                self.sampler.prepare()
                self.bar.n -= 1
            else:
                self.sampler.adapt(self.iteration, self.warmup)
            self.iteration += 1
            self.warmup_gradients = self.density.evaluations[0]
            self._tick("warmup", since)

    def _thinned_step(self) -> Stats:
        """Statistics of the last transition, except that no divergence or step goes uncounted."""
        stats = self.sampler.step()
        for _ in range(self.thin - 1):
            earlier, stats = stats, self.sampler.step()
            stats |= {name: earlier[name] + stats[name] for name in ("divergent", "steps") if name in stats}
        return stats

    def draw(self) -> None:
        self.store.reserve(self.goal)
        self.bar.total = self.warmup + self.goal
        self.bar.set_description("sampling")
        while self.store.count < self.goal:
            since = time.perf_counter()
            stats = {STAT + name: value for name, value in self._thinned_step().items()}
            self.store.append({name: value.unsqueeze(1) for name, value in (self.current() | stats).items()})
            self._tick("sampling", since)

    def results(self, copy: bool) -> tuple[Values, Stats, dict[str, Any]]:
        stored = {
            name: self.pool.gather(value[:, : self.goal]) for name, value in self.store.filled().items()
        }
        values = {name: v.clone() if copy else v for name, v in stored.items() if not name.startswith(STAT)}
        stats = {name.removeprefix(STAT): v for name, v in stored.items() if name.startswith(STAT)}
        counts = (
            torch.tensor([self.density.evaluations[0], self.warmup_gradients], device="cpu")
            * self.density.chains
        )
        gradients, warmup_gradients = self.pool.total(counts).tolist()
        info = {
            "warmup": self.warmup,
            "thin": self.thin,
            "gradients": gradients,
            "warmup_gradients": warmup_gradients,
        }
        return values, stats, info | {f"{phase}_seconds": seconds for phase, seconds in self.seconds.items()}
