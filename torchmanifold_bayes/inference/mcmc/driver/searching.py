"""The search for modes of one call of `sample`: whether there is one, and from its starts to its runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from .... import native
from ...._random import as_generator
from ....parameters.batched import Values
from ....parameters.data import row_count
from ....parameters.routes import GENERAL, Route, first_reason
from ....parameters.target import Target
from ....posterior.symmetries import Symmetry
from ...modes.landscape import Landscape
from ...modes.peaks import Peak, find_peaks
from ...modes.search import default_starts
from ...modes.starts import dispersed_starts
from ...objective import Objective
from ..base import Kernel
from ..kernels.sghmc import SGHMC
from .checkpoint import on_device, read_peaks, write_peaks
from .draws import FEWEST_CHAINS
from .job import Job, Outcome
from .several_modes import sample_modes


@dataclass
class Search:
    """`is_unasked` says that neither the caller nor the module named the starts, and `reason` why there is only one."""

    target: Target
    symmetries: Sequence[Symmetry]
    kernel: Kernel
    checkpoint: str | Path | None
    remembered: dict[str, Any]
    shares_rows: bool
    takes_general_route: bool
    starts: int = 1
    is_unasked: bool = False
    reason: str = "starts is 1"
    seed: int = 0
    peaks: Sequence[Peak] = ()
    joined_route: Route | None = None
    reached: Sequence[int] = ()

    def decide(self, advised: int | None, route: Route, sizes: dict[str, Any], initialize: bool) -> None:
        """For a caller who named no starts."""
        self.is_unasked = advised is None
        reason = first_reason(
            (isinstance(self.kernel, SGHMC), "SGHMC has no whole density to climb"),
            (not initialize, "initialize=False keeps the module's own start"),
            (advised == 1, "the module declares one mode"),
            (
                self.kernel.uses_conditionals and not (advised or route.has_one_mode),
                "Gibbs has no density to climb",
            ),
        )
        if reason is None and advised is None:
            chains = sizes["chains"] or FEWEST_CHAINS
            warmup = self.kernel.default_warmup(chains) if sizes["warmup"] is None else sizes["warmup"]
            transitions = chains * (warmup + (sizes["draws"] or math.inf) * (sizes["thin"] or 1))
            advised, reason = self.target.ranks.from_first(
                lambda: default_starts(self.target, route, transitions)
            )
        self.starts = self.remembered.get("starts", 1) if self.remembered else 1 if reason else advised or 1
        self.reason = reason or "the checkpoint's run made none"

    @property
    def info(self) -> dict[str, Any]:
        made, not_made = (
            f"A search for modes was made from {self.starts} starts.",
            "No search for modes was made",
        )
        return {"starts": self.starts, "search": made if self.starts > 1 else f"{not_made}: {self.reason}."}

    def _dispersed(self) -> Values:
        """The first rank's, since another's rows would give other starts."""
        target, generator = self.target, as_generator(self.seed - 1, self.target.device)
        starts = target.ranks.from_first(
            lambda: on_device(dispersed_starts(target, self.starts, generator), "cpu")
        )
        return on_device(starts, target.device)

    def _landscape(self) -> Landscape:
        target, is_general = self.target, self.shares_rows or self.takes_general_route
        objective = Objective(target, self.symmetries, route=GENERAL.name if is_general else None)
        if self.shares_rows:
            target.require_pair("A search under distributed='rows'")
            objective.rows = row_count(target.data) * target.ranks.size
        landscape = Landscape(
            objective, as_generator(self.seed, target.device), self.kernel.uses_conditionals
        )
        landscape.merges_mirrors = self.is_unasked
        return landscape

    def _peaks(self) -> tuple[Landscape | None, list[Peak]]:
        """Those of the checkpoint if it has any, since another start of the module could lead to others."""
        target = self.target
        saved = (
            target.ranks.from_first(lambda: read_peaks(self.checkpoint, target)) if self.remembered else None
        )
        if saved is None:
            starts = self._dispersed()
            if self.is_unasked and len(next(iter(starts.values()))) == 1:
                return None, [Peak(starts, 0.0, is_first=True)]
            landscape = self._landscape()
            return landscape, find_peaks(landscape, starts)
        landscape, peaks = self._landscape(), on_device(saved, target.device)
        if len(peaks) > 1 and not landscape.has_own_masses:
            landscape.compile_density(landscape.join(landscape.points(peaks[0].values))[0])
        return landscape, peaks

    def joined(self, route: Route) -> Route:
        """With moves between the peaks, if the route has any."""
        if (joining := route.joining) is None or len(self.peaks) < 2:
            return route
        if self.joined_route is None:
            modes = {name: torch.cat([p.values[name] for p in self.peaks]) for name in self.peaks[0].values}
            blocks, self.reached = joining(modes, as_generator(self.seed - 1, self.target.device))
            self.joined_route = replace(route, conditionals=lambda: blocks)
        return self.joined_route

    def _dealt(self, chains: int | None) -> Values:
        """Each rank begins where the last one's chains ended."""
        ranks = self.target.ranks
        with native.single_threaded_torch():
            starts = self._dispersed()
        shift = ranks.rank * (chains // ranks.size if chains else FEWEST_CHAINS)
        return {name: value.roll(-shift, 0) for name, value in starts.items()}

    def sample(self, make_job: Callable[..., Job], generator: torch.Generator, chains: int | None) -> Outcome:
        """`make_job(index, dealt)` prepares a run from wherever the target then starts."""
        target = self.target
        # A resumed run restores its own generator, so the search and each further run have theirs.
        seed = int(torch.randint(1, 2**62, (), generator=generator, device=target.device))
        self.seed = target.ranks.from_first(lambda: seed)
        if self.kernel.uses_conditionals and "log_mass" not in target.hooks:
            return make_job(0, self._dealt(chains)).finish()
        try:
            with native.single_threaded_torch():
                landscape, peaks = self._peaks()
        except Exception as error:
            # Dispersed starts go where the author never meant the density to be called.
            if not self.is_unasked or self.remembered:
                raise
            self.starts, self.reason = 1, f"it failed with {error!r:.200}"
            return make_job().finish()
        self.peaks = peaks

        def job_at(index: int) -> Job:
            # A module that started itself near this peak chose its start with more care than a climb does.
            if peaks and not (index == 0 and self.is_unasked and target.initialized and peaks[0].is_first):
                target.start_at({name: value[0] for name, value in peaks[index].values.items()})
            job = make_job(index)
            if (folder := self.checkpoint) is not None and index == 0:
                target.ranks.from_first(lambda: write_peaks(folder, target, peaks))
            return job

        first = job_at(0)
        if not (landscape and peaks):
            return first.finish()
        apart = [index for index in range(len(peaks)) if index not in self.reached]
        return sample_modes(
            landscape, [peaks[at] for at in apart], lambda at: job_at(apart[at]) if at else first
        )
