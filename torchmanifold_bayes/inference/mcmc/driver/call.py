"""One call of `sample`: its defaults, its search for modes, and its jobs."""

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
from ....parameters.start_checks import checked
from ....parameters.target import LogProb, Target, inference_device
from ...batches import split_loader
from ...distributed import Pool
from ...modes.landscape import Landscape
from ...modes.peaks import find_peaks
from ...modes.starts import dispersed_starts
from ...progress import Progress
from ...routing.choice import Choice
from ...symmetry_checks import checked_symmetries
from ..base import Context, Kernel
from ..dynamics.torch_compile import warn_uncompiled
from ..kernels.sghmc import SGHMC
from .checkpoint import Checkpoint, fingerprint, remembered_settings
from .defaults import make_density, own_kernel, route_for
from .job import Job, Outcome
from .run import Run
from .several_modes import sample_modes
from .stopping import Plan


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
        can_search = not self.distributed and not isinstance(self.kernel, SGHMC)
        if (self.starts or 1) > 1 and not can_search:
            raise ValueError("starts cannot be combined with distributed or SGHMC; leave it out.")
        is_version_1 = bool(self.remembered) and "coordinates" not in self.remembered
        options: dict[str, Any] = {"temperature": temperature, "as_written": is_version_1}
        target = Target(module, data, log_prob, self.generator, initialize, self.ranks, **options)
        self.target = checked(target)
        self.sites = target.sites
        with torch.no_grad(), native.announcing_compilation(self.bar.compiling):
            self.choice = self._route(self.remembered)
            is_gibbs = (self.kernel or own_kernel(self.choice.route)).uses_conditionals
            self.symmetries = checked_symmetries(target, is_gibbs)
            return self._sample(self._take_advice(is_gibbs, initialize and can_search), is_gibbs)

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

    def _take_advice(self, is_gibbs: bool, may_search: bool) -> int:
        """Fill in `sizes` from a checkpoint and the module's defaults, and return the number of starts."""
        hooks, remembered = self.target.hooks, self.remembered
        advised = hooks.run_defaults()
        if "conditionals" in hooks and not is_gibbs:
            # That advice is for the sweep. The modes are the same under a kernel that the caller prefers.
            advised = {"starts": advised.get("starts", 1)} if self.kernel else {}
        advised |= {key: remembered[key] for key in ("warmup", "chains") if key in remembered}
        advised |= {"thin": remembered["thin"]} if remembered.get("thin", 1) > 1 else {}
        self.sizes = {key: advised.get(key) if value is None else value for key, value in self.given.items()}
        if self.starts is None:
            return (remembered or advised).get("starts", 1) if may_search else 1
        if is_gibbs and self.starts > 1 and "dispersed_starts" not in hooks:
            self.sizes["chains"] = self.sizes["chains"] or self.starts
        return self.starts

    def _sample(self, starts: int, is_gibbs: bool) -> Outcome:
        target, self.starts, self.search_seed = self.target, starts, 0
        if starts == 1:
            return self._job().finish()
        # A resumed run restores its own generator, so the search and each further run have theirs.
        self.search_seed = int(torch.randint(2**62, (), generator=self.generator, device=target.device))
        self.bar.reach("searching for modes", 0, starts)
        with native.single_threaded_torch():
            searching = as_generator(self.search_seed, target.device)
            dispersed = dispersed_starts(target, starts, searching)
            is_dealt = is_gibbs and "log_mass" not in target.hooks
            landscape = None if is_dealt else Landscape(target, self.symmetries, searching, is_gibbs)
            peaks = find_peaks(landscape, dispersed) if landscape else []
        if landscape and peaks:
            return sample_modes(landscape, peaks, self._job)
        return self._job(0, dispersed if is_dealt else None).finish()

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
        own = as_generator(self.search_seed + index, target.device) if index else self.generator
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
        return Job(run, plan, {"method": repr(kernel), "starts": self.starts} | choice.info)

    def _settings(self) -> dict[str, Any]:
        """What else a checkpoint must match."""
        settings: dict[str, Any] = {
            "keep": self.keep and list(self.keep),
            "seed": self.recorded_seed,
            "distributed": self.distributed,
        }
        settings |= {"temperature": None if self.target.temperature == 1 else self.target.temperature}
        settings |= {"ranks": self.ranks.size if self.distributed else None}
        settings |= {} if self.target.as_written else {"coordinates": "inferred"}
        return settings | ({"starts": self.starts} if self.starts != 1 or "starts" in self.remembered else {})
