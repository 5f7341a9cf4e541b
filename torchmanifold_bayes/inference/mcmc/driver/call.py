"""One call of `sample`: its defaults and its jobs."""

import secrets
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .... import native
from ...._checks import warn
from ...._random import Seed, as_generator
from ....parameters.batched import Values
from ....parameters.data import raw_row_count
from ....parameters.hooks import Hooks
from ....parameters.routes import GENERAL
from ....parameters.start_checks import checked
from ....parameters.target import LogProb, Target, inference_device
from ...batches import split_loader
from ...distributed import Pool
from ...progress import Progress
from ...routing.choice import Choice
from ...symmetry_checks import checked_symmetries
from ..base import Context, Kernel
from ..dynamics.torch_compile import warn_uncompiled
from ..kernels.sghmc import SGHMC
from .checkpoint import Checkpoint, fingerprint, remembered_settings
from .defaults import cpu_advice, make_density, own_kernel, route_for
from .job import Job, Outcome
from .run import Run
from .searching import Search
from .settings import STOPPING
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
        if (self.starts or 1) > 1 and isinstance(self.kernel, SGHMC):
            raise ValueError("starts cannot be combined with SGHMC; leave it out.")
        sizes = {"warmup": STOPPING.typical_warmup, "draws": STOPPING.typical_draws, "thin": 1}
        sizes |= {name: size for name, size in self.given.items() if size is not None}
        hooks = Hooks(module if log_prob is None else None)
        if advice := hooks.sampling_advice(
            raw_row_count(data), sizes["warmup"] + sizes["draws"] * sizes["thin"]
        ):
            warn(advice)
        is_version_1 = bool(self.remembered) and "coordinates" not in self.remembered
        options: dict[str, Any] = {"temperature": temperature, "as_written": is_version_1}
        options["as_released"] = self.remembered.get("as_released", False)
        target = Target(module, data, log_prob, self.generator, initialize, self.ranks, **options)
        self.target = checked(target)
        self.sites, self.programs = target.sites, dict[Any, Any]()
        with torch.no_grad(), native.announcing_compilation(self.bar.compiling):
            self.choice = self._route(self.remembered)
            kernel = self.kernel or own_kernel(self.choice.route)
            self.symmetries = checked_symmetries(target, kernel.uses_conditionals)
            search = self.search = self._search(kernel, initialize)
            if search.starts == 1:
                return self._job().finish()
            self.bar.reach("searching for modes", 0, search.starts)
            return search.sample(self._job, self.generator, self.sizes["chains"])

    def _search(self, kernel: Kernel, initialize: bool) -> Search:
        advised = self._take_advice(kernel.uses_conditionals)
        routing = self.distributed == "rows", bool(self.choice.note) or self.route == GENERAL.name
        search = Search(
            self.target, self.symmetries, kernel, self.checkpoint, self.remembered, *routing, self.starts or 1
        )
        if self.starts is None:
            search.decide(advised, self.choice.route, self.sizes, initialize)
        return search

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
        if not index and (advice := cpu_advice(density)):
            warn(advice)
        seed = self.search.seed + index * pool.size + pool.rank
        own = as_generator(seed, target.device) if index else self.generator
        route = self.search.joined(choice.route)
        is_compiled = self.compile and kernel.uses_torch_compile
        least = None if sizes["draws"] else STOPPING.first_draws_in_all
        context = Context(density, own, pool, is_compiled, dealt, route, self.programs, least)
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
        return Job(run, plan, {"method": repr(kernel)} | self.search.info | choice.info)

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
        starts = self.search.starts
        return settings | ({"starts": starts} if starts != 1 or "starts" in self.remembered else {})
