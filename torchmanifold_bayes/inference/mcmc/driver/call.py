"""One call of `sample`: its defaults, its search for modes, and its jobs."""

import math
import secrets
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .... import native
from ...._random import Seed, as_generator
from ....parameters.batched import Values
from ....parameters.data import row_count
from ....parameters.routes import GENERAL, first_reason
from ....parameters.start_checks import checked
from ....parameters.target import LogProb, Target, inference_device
from ...batches import split_loader
from ...distributed import Pool
from ...modes.landscape import Landscape
from ...modes.peaks import Peak, find_peaks
from ...modes.search import default_starts
from ...modes.starts import dispersed_starts
from ...objective import Objective
from ...progress import Progress
from ...routing.choice import Choice
from ...symmetry_checks import checked_symmetries
from ..base import Context, Kernel
from ..dynamics.torch_compile import warn_uncompiled
from ..kernels.sghmc import SGHMC
from .checkpoint import Checkpoint, fingerprint, on_device, read_peaks, remembered_settings, write_peaks
from .defaults import make_density, own_kernel, route_for
from .draws import FEWEST_CHAINS
from .job import Job, Outcome
from .run import Run
from .several_modes import sample_modes
from .stopping import Plan

_TYPICAL_WARMUP = 300


@dataclass
class Call:
    """The checked arguments of `sample`. `given` are its draws, warmup, chains and thin."""

    given: dict[str, Any]
    kernel: Kernel | None
    route: str | None
    seed: Seed
    keep: Collection[str] | None
    checkpoint: str | Path | None
    compile: bool
    distributed: str | None
    starts: int | None
    ranks: Pool
    bar: Progress

    def carry_out(
        self,
        module: nn.Module,
        data: tuple[Any, ...],
        log_prob: LogProb,
        initialize: bool,
        temperature: float,
    ) -> Outcome:
        self.remembered = self.ranks.from_first(lambda: remembered_settings(self.checkpoint))
        self.generator = self._rank_generator(inference_device(module))
        data, loader = split_loader(data)
        if loader is not None:
            if self.checkpoint is not None:
                raise ValueError("A DataLoader cannot be combined with checkpoint; pass the tensors instead.")
            self.kernel = (self.kernel or SGHMC()).with_loader(loader)
        if (self.starts or 1) > 1 and isinstance(self.kernel, SGHMC):
            raise ValueError("starts cannot be combined with SGHMC; leave it out.")
        is_version_1 = bool(self.remembered) and "coordinates" not in self.remembered
        options: dict[str, Any] = {"temperature": temperature, "as_written": is_version_1}
        options["as_released"] = self.remembered.get("as_released", False)
        target = Target(module, data, log_prob, self.generator, initialize, self.ranks, **options)
        self.target = checked(target)
        self.sites = target.sites
        with torch.no_grad(), native.announcing_compilation(self.bar.compiling):
            self.choice = self._route(self.remembered)
            is_gibbs = (self.kernel or own_kernel(self.choice.route)).uses_conditionals
            self.symmetries = checked_symmetries(target, is_gibbs)
            self.is_unasked, advised = False, self._take_advice(is_gibbs)
            self.starts, self.search = self._starts(advised, is_gibbs, initialize)
            return self._sample(is_gibbs)

    def _rank_generator(self, device: torch.device) -> torch.Generator:
        """Ranks that share the chains need one stream; ranks with their own chains need different ones."""
        seed, ranks = self.seed, self.ranks
        if self.checkpoint is not None and seed is None:
            seed = secrets.randbits(62) if self.remembered.get("seed") is None else self.remembered["seed"]
        # The first rank's seed decides every stream.
        self.recorded_seed = ranks.from_first(lambda: seed if isinstance(seed, int) else None)
        generator = as_generator(seed, device)
        if self.distributed is None:
            return generator
        shared = int(ranks.gather(torch.randint(2**31, (1,), generator=generator, device=device))[0])
        return as_generator(shared + (ranks.rank if self.distributed == "chains" else 0), device)

    def _route(self, remembered: dict[str, Any]) -> Choice:
        return route_for(self.target, self.kernel, self.route, remembered, self.distributed == "rows")

    def _take_advice(
        self,
        is_gibbs: bool,
    ) -> int | None:
        """Fill in `sizes` from a checkpoint and the module's defaults, and return the starts that the module advises."""
        hooks, remembered = self.target.hooks, self.remembered
        advised = hooks.run_defaults()
        if "conditionals" in hooks and not is_gibbs:
            # That advice is for the sweep. The modes are the same under a kernel that the caller prefers.
            advised = {key: advised[key] for key in advised if key == "starts" and self.kernel}
        advised |= {key: remembered[key] for key in ("warmup", "chains") if key in remembered}
        advised |= {"thin": remembered["thin"]} if remembered.get("thin", 1) > 1 else {}
        self.sizes = {key: advised.get(key) if value is None else value for key, value in self.given.items()}
        if is_gibbs and (self.starts or 1) > 1 and "dispersed_starts" not in hooks:
            self.sizes["chains"] = self.sizes["chains"] or self.starts
        return advised.get("starts")

    def _starts(self, advised: int | None, is_gibbs: bool, initialize: bool) -> tuple[int, str]:
        """How many, and a sentence for the diagnosis."""
        starts, sizes, route = self.starts, self.sizes, self.choice.route
        reason: str | None = "starts is 1"
        if starts is None:
            self.is_unasked = advised is None
            reason = first_reason(
                (isinstance(self.kernel, SGHMC), "SGHMC has no whole density to climb"),
                (not initialize, "initialize=False keeps the module's own start"),
                (advised == 1, "the module declares one mode"),
                (is_gibbs and not (advised or route.has_one_mode), "Gibbs has no density to climb"),
            )
            if reason is None and advised is None:
                warmup = _TYPICAL_WARMUP if sizes["warmup"] is None else sizes["warmup"]
                length = (sizes["chains"] or FEWEST_CHAINS) * (
                    warmup + (sizes["draws"] or math.inf) * (sizes["thin"] or 1)
                )
                advised, reason = self.ranks.from_first(lambda: default_starts(self.target, route, length))
            starts = 1 if reason else advised
            if self.remembered:
                starts, reason = self.remembered.get("starts", 1), reason or "the checkpoint's run made none"
        assert starts is not None
        made = f"A search for modes was made from {starts} starts."
        return starts, made if starts > 1 else f"No search for modes was made: {reason}."

    def _landscape(self, generator: torch.Generator, is_gibbs: bool) -> Landscape:
        target, shares_rows = self.target, self.distributed == "rows"
        is_general = shares_rows or self.choice.note or self.route == GENERAL.name
        objective = Objective(target, self.symmetries, route=GENERAL.name if is_general else None)
        if shares_rows:
            target.require_pair("A search under distributed='rows'")
            objective.rows = row_count(target.data) * self.ranks.size
        landscape = Landscape(objective, generator, is_gibbs)
        landscape.merges_mirrors = self.is_unasked
        return landscape

    def _dispersed(self, generator: torch.Generator) -> Values:
        """The first rank's, since another's rows would give other starts."""
        own = as_generator(self.search_seed - 1, generator.device)
        starts = self.ranks.from_first(
            lambda: on_device(dispersed_starts(self.target, self.starts or 1, own), "cpu")
        )
        return on_device(starts, generator.device)

    def _peaks(self, generator: torch.Generator, is_gibbs: bool) -> tuple[Landscape | None, list[Peak]]:
        """Those of the checkpoint if it has any, since another start of the module could lead to others."""
        peaks = (
            self.ranks.from_first(lambda: read_peaks(self.checkpoint, self.target))
            if self.remembered
            else None
        )
        if peaks is not None:
            landscape, peaks = self._landscape(generator, is_gibbs), on_device(peaks, generator.device)
            if len(peaks) > 1 and not is_gibbs:
                landscape.compile_density(
                    torch.cat([landscape.join(landscape.points(p.values)) for p in peaks])
                )
            return landscape, peaks
        dispersed = self._dispersed(generator)
        if self.is_unasked and len(next(iter(dispersed.values()))) == 1:
            return None, [Peak(dispersed, 0.0, is_first=True)]
        landscape = self._landscape(generator, is_gibbs)
        return landscape, find_peaks(landscape, dispersed)

    def _sample(self, is_gibbs: bool) -> Outcome:
        target, self.search_seed = self.target, 0
        if self.starts == 1:
            return self._job().finish()
        # A resumed run restores its own generator, so the search and each further run have theirs.
        own_seed = int(torch.randint(1, 2**62, (), generator=self.generator, device=target.device))
        self.search_seed = self.ranks.from_first(lambda: own_seed)
        self.bar.reach("searching for modes", 0, self.starts or 1)
        generator = as_generator(self.search_seed, target.device)
        if is_gibbs and "log_mass" not in target.hooks:
            with native.single_threaded_torch():
                dealt = self._dispersed(generator)
            shift = -self.ranks.rank * ((self.sizes["chains"] or 0) // self.ranks.size or FEWEST_CHAINS)
            return self._job(0, {name: value.roll(shift, 0) for name, value in dealt.items()}).finish()
        try:
            with native.single_threaded_torch():
                landscape, peaks = self._peaks(generator, is_gibbs)
        except Exception as error:
            # Dispersed starts go where the author never meant the density to be called.
            if not self.is_unasked or self.remembered:
                raise
            self.starts, self.search = 1, f"No search for modes was made: it failed with {error!r:.200}."
            return self._job().finish()

        def job_at(index: int) -> Job:
            # A module that started itself near this peak chose its start with more care than a climb does.
            if peaks and not (index == 0 and self.is_unasked and target.initialized and peaks[0].is_first):
                target.start_at({name: value[0] for name, value in peaks[index].values.items()})
            job = self._job(index)
            if (folder := self.checkpoint) is not None and index == 0:
                self.ranks.from_first(lambda: write_peaks(folder, target, peaks))
            return job

        return sample_modes(landscape, peaks, job_at) if landscape and peaks else job_at(0).finish()

    def _job(self, index: int = 0, dealt: Values | None = None) -> Job:
        """The run of one peak, from wherever the target now starts."""
        target, ranks, sizes, choice = self.target, self.ranks, self.sizes, self.choice
        pool, shards = (
            (ranks, None) if self.distributed == "chains" else (Pool(), ranks if self.distributed else None)
        )
        folder = None if self.checkpoint is None else Path(self.checkpoint, f"peak-{index}" if index else "")
        if target.sites is not self.sites and not choice.note:
            # A route's coordinates, and whether it applies, follow the start.
            choice = self._route(ranks.from_first(lambda: remembered_settings(folder)))
        kernel = self.kernel or own_kernel(choice.route)
        if self.compile and not kernel.uses_torch_compile:
            warn_uncompiled("only GeodesicHMC and NUTS are compiled")
        density = make_density(target, kernel, choice, sizes["chains"], pool, shards)
        seed = self.search_seed + index * pool.size + pool.rank
        own = as_generator(seed, target.device) if index else self.generator
        context = Context(density, own, pool, self.compile and kernel.uses_torch_compile, dealt, choice.route)
        length = (
            kernel.default_warmup(density.chains * pool.size) if sizes["warmup"] is None else sizes["warmup"]
        )
        # A further peak seldom proves to matter, and one that does makes up for its rougher tuning in draws.
        length = length // 2 if index and self.given["warmup"] is None else length
        run = Run(kernel.start(context), context, length, self.symmetries, self.keep, self.bar)
        plan = Plan(run, sizes["draws"], sizes["thin"])
        if folder is not None:
            settings = {
                "kernel": repr(kernel),
                "route": choice.route.name,
                "chains": density.chains * pool.size,
            }
            settings |= {"warmup": length, "thin": sizes["thin"] or 1}
            run.resume(
                Checkpoint(folder, fingerprint(target, settings | self._settings()), target, pool),
                choice.note,
            )
            run.goal = self.given["draws"] or max(sizes["draws"] or 0, run.goal)
        return Job(
            run, plan, {"method": repr(kernel), "starts": self.starts, "search": self.search} | choice.info
        )

    def _settings(self) -> dict[str, Any]:
        """What else a checkpoint must match."""
        settings: dict[str, Any] = {
            "keep": self.keep and list(self.keep),
            "seed": self.recorded_seed,
            "distributed": self.distributed,
        }
        settings |= {"temperature": None if self.target.temperature == 1 else self.target.temperature}
        settings |= {"ranks": self.ranks.size if self.distributed else None}
        settings |= {"as_released": True} if self.remembered.get("as_released") else {}
        settings |= {} if self.target.as_written else {"coordinates": "inferred"}
        return settings | ({"starts": self.starts} if self.starts != 1 or "starts" in self.remembered else {})
