"""Trajectories whose steps are replayed as graphs, on static buffers.

A step launches hundreds of small operations, which takes a GPU longer than running them. A graph launches them as one.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch

from ...._torch_private import tree_leaves, tree_map
from ....recording import agree, cuda_graphs
from ..base import restore, snapshot
from .integrator import Hamiltonian, Momentum, State

_WARM_UPS = 3
"""A density's recording, and its two checked replays."""
_END = "end"


def _copy(targets: Any, sources: Any) -> None:
    for target, source in zip(tree_leaves(targets), tree_leaves(sources), strict=True):
        if target is not source:
            target.copy_(source)


def _clone(tree: Any) -> Any:
    return tree_map(lambda tensor: tensor.clone(memory_format=torch.contiguous_format), tree)


class _Stages:
    """All that a step reads is in buffers: the strides with their step size, the flows' matrices, and `held`."""

    def __init__(self, system: Hamiltonian, inputs: list[Any], state: State) -> None:
        with torch.inference_mode(False):
            self.inputs, self.end = _clone(inputs), _clone([state.log_prob, state.gradient])
        self.position, self.momentum, self.strides, settings, held = self.inputs
        flows = [restore(copy.copy(flow), own) for flow, own in zip(system.flows, settings, strict=True)]
        self.plain = Hamiltonian(copy.copy(system.density), flows, system.kicks)
        self.plain.density.held = held
        self.graphs: dict[float | str, Callable[[], None]] = {}
        self.checks_left: dict[float | str, int] = {}
        self.kept: list[Any] = []

    def _results(self, stage: float | str) -> Any:
        if isinstance(stage, str):
            return self.plain.density(self.position)
        return self.plain.inner_step(self.position, self.momentum, self.strides, stage)

    def _outputs(self, stage: float | str) -> Any:
        return self.end if stage == _END else [self.position, self.momentum]

    def _capture(self, stage: float | str) -> None:
        outputs, before = self._outputs(stage), _clone(self.inputs)
        self.graphs[stage] = cuda_graphs.capture(
            lambda: _copy(outputs, self._results(stage)), self.end[0].device, _WARM_UPS
        )
        self.checks_left[stage] = cuda_graphs.CHECKED_REPLAYS
        # The graph points into the recordings' memory, and must keep it even if the density gives them up.
        self.kept += [replayed.replays for replayed in self.plain.density.replays]
        _copy(self.inputs, before)

    def run(self, stage: float | str) -> None:
        """A step with this share of a kick, or the value and gradient at the end."""
        if stage not in self.graphs:
            self._capture(stage)
        if not self.checks_left[stage]:
            return self.graphs[stage]()
        self.checks_left[stage] -= 1
        expected = _clone(tree_leaves(self._results(stage)))
        self.graphs[stage]()
        if not agree(tree_leaves(self._outputs(stage)), expected, torch.finfo(expected[-1].dtype).eps):
            raise cuda_graphs.Uncapturable("a graph's result differs from the plain step's")

    def reproject(self) -> None:
        _copy([self.position, self.momentum], self.plain.reproject(self.position, self.momentum))


class CapturedHamiltonian(Hamiltonian):
    """It makes the plain system's trajectories, and falls back to them for good if a graph fails."""

    stages: _Stages | None = None
    refusal: str | None = None

    @property
    def graphs(self) -> str:
        return f"not used: {self.refusal}" if self.refusal else "used" if self.stages else "not used yet"

    def with_flows(self, flows: list[Any], state: State, path: str) -> Hamiltonian:
        return CapturedHamiltonian(self.density, flows, self.kicks)

    def _obstacle(self) -> str | None:
        density = self.density
        if density.combine is not None:
            return "each step sums over the ranks"
        if not density.is_replayed or any(replayed.refusal for replayed in density.replays):
            return "the density is not recorded"
        is_stale = any(r.is_stale for replayed in density.replays for r in replayed.recordings.values())
        return "the density's data change" if is_stale else None

    def _replay(
        self, state: State, momentum: Momentum, strides: Momentum, steps: int
    ) -> tuple[State, Momentum]:
        kicks, steps = self.kicks, self.kicks.whole(steps)
        moved = self.kick_and_drift(state.position, state.gradient, momentum, strides, kicks.end)
        inputs = [*moved, strides, snapshot(self.flows), self.density.held]
        stages = self.stages = self.stages or _Stages(self, inputs, state)
        _copy(stages.inputs, inputs)
        for stage in kicks.between(
            steps, lambda share: [functools.partial(stages.run, share)], stages.reproject
        ):
            stage()
        stages.run(_END)
        self.density.evaluations[0] += steps
        position, momentum, log_prob, gradient = _clone([stages.position, stages.momentum, *stages.end])
        return State(position, log_prob, gradient), self.kick(
            position, gradient, momentum, strides, kicks.end
        )

    def integrate(
        self, state: State, momentum: Momentum, strides: Momentum, steps: int
    ) -> tuple[State, Momentum]:
        self.refusal = self.refusal or self._obstacle()
        if self.refusal is None:
            try:
                with torch.no_grad():
                    return self._replay(state, momentum, strides, steps)
            except (cuda_graphs.Uncapturable, RuntimeError) as error:
                self.refusal = str(error).strip().partition("\n")[0]
        self.stages = None
        return super().integrate(state, momentum, strides, steps)
