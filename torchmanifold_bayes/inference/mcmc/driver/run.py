"""The loop of a run: warm-up, draws, progress, checkpoints and interruption."""

import contextlib
import functools
import time
import zlib
from collections.abc import Collection, Sequence
from typing import Any

import torch

from .... import native
from ...._checks import warn
from ...._random import as_generator
from ...._torch_private import tree_leaves
from ....parameters.batched import Values
from ....posterior.symmetries import Symmetry
from ...progress import Progress
from ...results import needed_for
from ..base import Context, Sampler, Stateful, Stats, restore, snapshot
from ..mode_jumping.learning import make_slopes
from ..mode_jumping.proposal import ModeJump, Modes
from ..mode_jumping.settings import JUMPS
from .checkpoint import Checkpoint
from .draws import DrawStore, bytes_per_draw, select
from .settings import REMEDIES

STAT = "stat:"
_EARLY_AUDIT = 3
"""By this iteration every block of a Gibbs sweep has had its chance to change what a recording took for fixed."""
_BLOCK_BYTES = 2**24
"""A block of decoded draws, and the temporaries that make it, should stay small beside the stored ones."""
_FIRST_BLOCK, _BLOCKS_BEHIND = 100, 4
"""Blocks grow with the run, so that a long one is seldom in Python and a short one makes few draws beyond its goal."""
_LEAST_APART = 2**18
"""Bytes of a block. A smaller one is stored in less time than it takes to hand it to a thread."""
_LARGEST_COPY = 2**26
"""Alignment works in place. Larger draws are aligned where they are stored, which a later alignment does not mind."""


def _restore_generator(generator: torch.Generator, state: torch.Tensor) -> bool:
    """Whether the state was of this kind of device. If not, it seeds a new stream."""
    if state.shape == generator.get_state().shape:
        generator.set_state(state)
        return True
    generator.manual_seed(zlib.crc32(state.numpy().tobytes()))
    return False


def _layout(sampler: dict[str, Any]) -> list[torch.Size]:
    """The shapes of a saved sampler's state, which differ between routes."""
    return [tensor.shape for tensor in tree_leaves(sampler.get("state", []))]


class Run(Stateful):
    """Draws come in blocks that a seed fixes, so the store may hold some beyond the goal."""

    saved: tuple[str, ...] = ("sampler", "iteration", "thin", "goal", "shortfall", "seconds")
    saved += ("warmup_gradients", "searched", "discarded", "is_lengthened")

    def __init__(
        self,
        sampler: Sampler,
        context: Context,
        warmup: int,
        symmetries: Sequence[Symmetry],
        keep: Collection[str] | None,
        bar: Progress,
    ) -> None:
        self.sampler, self.warmup, self.keep, self.bar = sampler, warmup, keep, bar
        self.density, self.generator, self.pool = context.density, context.generator, context.pool
        self.store, self.storing = DrawStore(), native.Background()
        self.checkpoint: Checkpoint | None = None
        self.iteration, self.thin, self.goal, self.warmup_gradients = -1, 1, 0, 0
        self.shortfall: float | None = None
        """How far from converged the run was at its last look."""
        self.seconds = {"warmup": 0.0, "sampling": 0.0}
        self.disk_failed = False
        flat = self.density.custom.flattened() if self.density.custom and sampler.can_jump else None
        self.flat = flat if flat and flat.size <= JUMPS.largest_size else None
        self.jumps: ModeJump | None = None
        self.modes = 0
        """Those that the stored draws jumped between. New `jumps` are known some time before those are discarded."""
        self.searched = self.discarded = 0
        """The draws per chain that were last searched for modes, and that were given up for a remedy."""
        self.is_lengthened = False
        everything = self._decoded({name: value.unsqueeze(1) for name, value in sampler.values().items()})
        self.everything = everything
        # A buffer that no block draws after all is fixed, and was moved when the symmetry was checked.
        self.symmetries = symmetries = [s for s in symmetries if set(s.moved or ()) <= set(everything)]
        self.needed = (
            needed_for(select(everything, keep), self.density.target, symmetries, everything)
            if keep is not None
            else list(everything)
        )
        self.stored = self.needed
        """What is kept, with what its alignment needs. A default run stores more, and may later cut back."""
        self.largest_block = max(1, _BLOCK_BYTES // bytes_per_draw(everything))

    def _decoded(self, values: Values, generator: torch.Generator | None = None) -> Values:
        """The module's own values, for draws `(chain, draws, ...)` in the sampler's coordinates."""
        custom = self.density.custom
        if custom is not None:
            lead = next(iter(values.values())).shape[:2]
            flat = {name: value.flatten(0, 1) for name, value in values.items()}
            decoded = custom.decode(self.density.fixed_for(lead.numel()) | flat, generator or self.generator)
            values = {name: decoded[name].unflatten(0, lead) for name in (*values, *custom.collapsed)}
        order = [name for name in self.density.target.sites if name in values]
        return {name: values[name] for name in (*order, *values)}

    def resume(self, checkpoint: Checkpoint, doubt: str | None) -> None:
        """`doubt` says why an earlier release may have sampled another density than the module's own."""
        self.checkpoint = checkpoint
        if (saved := checkpoint.load(self.store, self.density.target.device)) is None:
            return
        fresh = snapshot(self.sampler)
        fits = _layout(fresh) == _layout(saved["sampler"])
        restore(self, saved if fits else saved | {"sampler": fresh})
        if saved["jumps"] and self.flat:
            tensors, steps, period = saved["jumps"]
            modes = Modes(*tensors)
            self.jumps = ModeJump(make_slopes(self.density, self.flat, modes.common), modes, steps, period)
            self.modes = len(modes.centres)
        if self.store.count:
            self.stored = [name for name in self.store.tensors if not name.startswith(STAT)]
        has_moved = not _restore_generator(self.generator, saved["generator"].cpu())
        if not fits or (has_moved or saved.get("stale")) and not self.sampler.knows_state():
            if doubt and saved.get("stale"):
                raise ValueError(
                    f"The checkpoint's draws are of another density. {doubt} Choose a new checkpoint path."
                )
            self.sampler, self.iteration = restore(self.sampler, fresh), -1
        self.density.evaluations[0] = saved["gradients"]

    def save(self, always: bool = False) -> None:
        if self.checkpoint is None or not (always or self.checkpoint.due):
            return
        self.storing.finish()
        extra: dict[str, Any] = {
            "generator": self.generator.get_state(),
            "gradients": self.density.evaluations[0],
        }
        extra["jumps"] = self.jumps and [list(self.jumps.modes), self.jumps.steps, self.jumps.period]
        try:
            self.checkpoint.save(snapshot(self) | extra, self.store)
        except OSError as error:
            if not self.disk_failed:
                warn(
                    f"The checkpoint could not be written ({error}). The last good one stands, and sampling goes on."
                )
            self.disk_failed = True

    def _show(self, phase: str) -> None:
        done = max(self.iteration, 0) + min(self.store.count, self.goal)
        self.bar.reach("warm-up" if phase == "warmup" else phase, done, self.warmup + self.goal)

    def _tick(self, phase: str, since: float) -> None:
        self.seconds[phase] += time.perf_counter() - since
        self._show(phase)
        self.save()

    def threads(self) -> contextlib.AbstractContextManager[None]:
        """Beside compiled code, torch's threads would only spin, and would make rounding depend on their number."""
        return native.single_threaded_torch() if self.sampler.is_compiled else contextlib.nullcontext()

    def warm_up(self, until: int | None = None) -> None:
        self._show("warmup")
        with self.threads():
            while self.iteration < (self.warmup if until is None else until):
                since = time.perf_counter()
                if self.iteration < 0:
                    self.sampler.prepare()
                else:
                    self.sampler.adapt(self.iteration, self.warmup)
                self.iteration += 1
                if self.iteration in (_EARLY_AUDIT, self.warmup):
                    self.sampler.audit()
                self.warmup_gradients = self.density.evaluations[0]
                self._tick("warmup", since)

    def glimpse(self, first: int, end: int) -> Values:
        """Warm up as far as `end`, and return the states `(draw, ...)` after `first`. A resumed run may be past them."""
        if not self.iteration <= first < end <= self.warmup:
            return {}
        states = []
        for iteration in range(first, end):
            self.warm_up(iteration + 1)
            states.append({name: value.clone() for name, value in self.sampler.values().items()})
        values = {name: torch.stack([state[name] for state in states], 1) for name in states[0]}
        # The run's own stream must not depend on whether it was looked at.
        values = self._decoded(values, as_generator(self.pool.rank, self.generator.device))
        return {name: self.pool.gather(value).flatten(0, 1) for name, value in values.items()}

    def _advance(self, index: int) -> tuple[Values, Stats]:
        if self.jumps and index % self.jumps.period == 0:
            self.sampler.jump(self.jumps)
            self.density.evaluations[0] += 2 * self.jumps.steps
        most = min(self.largest_block, max(_FIRST_BLOCK, index // _BLOCKS_BEHIND))
        return self.sampler.advance(self.thin, 1 if self.jumps else most)

    def begin_again(self, since: float) -> None:
        """Count the draws so far, and the time from `since`, as warm-up."""
        with self.threads():
            for index in range(REMEDIES.settling_jumps * self.jumps.period if self.jumps else 0):
                self._advance(index)
        self.modes = len(self.jumps.modes.centres) if self.jumps else 0
        self.discarded += self.store.count
        self.store, self.shortfall, self.warmup_gradients = DrawStore(), None, self.density.evaluations[0]
        self.seconds = {"warmup": sum(self.seconds.values()) + time.perf_counter() - since, "sampling": 0.0}
        if self.checkpoint is not None:
            self.checkpoint.discard_draws()

    def _store(self, values: Values, stats: Stats, generator: torch.Generator) -> None:
        stats = {STAT + name: value for name, value in stats.items()}
        self.store.append(select(self._decoded(values, generator), self.stored) | stats)

    def draw(self, most: int | None = None) -> None:
        """A large block is stored while the next is drawn. Otherwise all threads but one would wait for that."""
        self.store.reserve(self.goal)
        count, end = self.store.count, min(self.goal, most or self.goal)
        with self.threads():
            try:
                while count < end:
                    since = time.perf_counter()
                    values, stats = self._advance(count)
                    count += (draws := next(iter(values.values())).shape[1])
                    # A single draw may be the sampler's own state, as it always is beside jumps.
                    if self.sampler.draws_apart and draws > 1 and bytes_per_draw(values) >= _LEAST_APART:
                        seed = int(torch.randint(2**62, (), generator=self.generator, device="cpu"))
                        self.storing.start(functools.partial(self._store, values, stats, as_generator(seed)))
                    else:
                        self.storing.finish()
                        self._store(values, stats, self.generator)
                    if count >= end:
                        self.storing.finish()
                    self._tick("sampling", since)
            finally:
                self.storing.finish()

    def results(self) -> tuple[Values, Stats, dict[str, Any]]:
        filled = self.store.filled()
        stored = {name: self.pool.gather(value[:, : self.goal]) for name, value in filled.items()}
        copies = bytes_per_draw(stored) <= _LARGEST_COPY
        values = {name: v.clone() if copies else v for name, v in stored.items() if not name.startswith(STAT)}
        stats = {name.removeprefix(STAT): v.clone() for name, v in stored.items() if name.startswith(STAT)}
        unused = int(filled[STAT + "steps"][0, self.goal :].sum()) if STAT + "steps" in filled else 0
        counts = torch.tensor([self.density.evaluations[0] - unused, self.warmup_gradients], device="cpu")
        gradients, warmup_gradients = self.pool.total(counts * self.density.chains).tolist()
        info = {
            "warmup": self.warmup,
            "thin": self.thin,
            "gradients": gradients,
            "warmup_gradients": warmup_gradients,
            "evaluation": self.sampler.evaluation,
            "restarts": self.pool.join(
                [
                    restart
                    | {key: restart[key] + self.pool.rank * self.density.chains for key in ("chain", "donor")}
                    for restart in self.sampler.restarts
                ]
            ),
        }
        info |= {"obstacle": obstacle} if (obstacle := self.density.obstacle) else {}
        if self.density.target.device.type == "cuda":
            info["graphs"] = (
                self.sampler.graphs or "not used: they serve GeodesicHMC and NUTS, unless TMB_GRAPHS=0"
            )
        info |= {"torch_calls": list(calls)} if (calls := self.sampler.called_out) else {}
        info |= {"metric": "dense"} if getattr(self.sampler, "joint", None) else {}
        info |= {"discarded_draws": self.discarded} if self.discarded else {}
        info |= {"modes": self.modes} if self.modes else {}
        return values, stats, info | {f"{phase}_seconds": seconds for phase, seconds in self.seconds.items()}
