"""The parts of a trajectory as routines of the compiled interpreter.

Nothing is written twice: each routine is a recording of the torch integrator, or of the density, on one chain.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...._torch_private import tree_flatten, tree_leaves, tree_map, tree_unflatten
from ....native.interpreter import opcodes
from ....native.interpreter.assembler import Assembler, Routine, Value
from ....native.interpreter.lowering import lower
from ....native.interpreter.machine import Machine, vectors_for
from ....parameters.density import Density, Position
from ....recording import Recording, record
from .flows import make_flow
from .integrator import Hamiltonian, State, jittered

_CYCLES_PER_TORCH_CALL = 6000
"""What a small operation costs in torch before any arithmetic."""


def record_density(density: Density, position: Position) -> tuple[Recording, Recording]:
    """For the first chain: the value with the gradient, and the gradient alone."""
    inputs = [tensor[:1] for tensor in (*position, *density.held.values())]
    whole = record(functools.partial(density.of_tensors, True), inputs, joins=True)
    if density.closed_form:
        return whole, record(functools.partial(density.of_tensors, False), inputs, joins=True)
    return whole, whole.only(whole.outputs[1:])


def saved_cycles(assembler: Assembler, routine: Routine, recording: Recording, chains: int) -> float:
    """By how many a routine should be faster than its recording is in torch."""
    here, there = (sum(costs[slice(*routine)]) for costs in (assembler.cycles, assembler.torch_cycles))
    return len(recording.steps) * _CYCLES_PER_TORCH_CALL + chains * there - vectors_for(chains) * here


class Program:
    """Variables, and routines that read and set them. `evaluate` and `slope` are None if the density stays in torch."""

    def __init__(
        self,
        source: Hamiltonian,
        position: Position,
        path: str,
        recordings: tuple[Recording, Recording] | None,
    ) -> None:
        density = source.density
        self.assembler, self.chains = Assembler(), len(position[0])
        self.savings: dict[Routine, float] = {}
        points = [point[:1].double() for point in position]
        flows = [make_flow(block, point, path) for block, point in zip(density.blocks, points, strict=True)]
        self.system = system = Hamiltonian(density, flows, source.kicks)
        number = points[0].new_zeros(1)
        self.start, self.end = (self._variables(State(points, number, points)) for _ in range(2))
        self.momentum = self._variables(system.momentum_from(points, points))
        self.strides, self.noise = self._variables(system.strides(number)), self._variables(points)
        self.step, self.mean_step, self.energy, self.coin = self._variables([number] * 4)
        self.stats = self._variables(dict.fromkeys(("acceptance", "divergent", "energy"), number))
        self.held = self._variables([value[:1] for value in density.held.values()])
        self.settings = [
            {name: self._variables(getattr(flow, name), not flow.has_own_scales) for name in flow.saved}
            for flow in flows
        ]
        self.evaluate = self.slope = None
        if recordings is not None:
            inputs = [*self.end.position, *self.held]
            self.evaluate = self._add(recordings[0], inputs, [self.end.log_prob, *self.end.gradient])
            self.slope = self._add(recordings[1], inputs, self.end.gradient)
        self._add_integrator()

    def _variables(self, tree: Any, shared: bool = False) -> Any:
        if shared:
            return tree_map(lambda tensor: self.assembler.shared_variable(tensor.numpy()), tree)
        return tree_map(lambda tensor: self.assembler.variable(*tensor.shape), tree)

    def _add(self, recording: Recording, inputs: list[Value], outputs: list[Value]) -> Routine:
        self.assembler.assign(outputs, lower(self.assembler, recording, inputs))
        routine = self.assembler.end_routine()
        self.savings[routine] = saved_cycles(self.assembler, routine, recording, self.chains)
        return routine

    def _routine(self, function: Callable[..., Any], arguments: tuple[Any, ...], results: Any) -> Routine:
        """`results = function(*arguments)`, with the flows' settings as further inputs."""
        inputs, structure = tree_flatten((self.settings, arguments))

        def of_tensors(*tensors: Tensor) -> list[Tensor]:
            settings, own = tree_unflatten(tensors, structure)
            for flow, attributes in zip(self.system.flows, settings, strict=True):
                vars(flow).update(attributes)
            return tree_leaves(function(*own))

        examples = [torch.ones(value.shape, dtype=torch.float64, device="cpu") for value in inputs]
        return self._add(record(of_tensors, examples), inputs, tree_leaves(results))

    def _add_integrator(self) -> None:
        system, start, end, momentum, strides = self.system, self.start, self.end, self.momentum, self.strides
        moving = end.position, momentum

        def launch(state: State, noise: Position, step: Tensor) -> Any:
            drawn = system.momentum_from(state.position, noise)
            return drawn, system.energy(state, drawn), system.strides(step)

        self.assembler.draw(opcodes.UNIFORM, self.coin)
        self.jitter = self._routine(jittered, (self.mean_step, self.coin), self.step)
        for noise in self.noise:
            self.assembler.draw(opcodes.NORMAL, noise)
        self.launch = self._routine(launch, (start, self.noise, self.step), (momentum, self.energy, strides))
        half_leap, half_kick = (
            functools.partial(move, share=system.kicks.end) for move in (system.leap, system.kick)
        )
        self.depart = self._routine(half_leap, (start.position, start.gradient, momentum, strides), moving)
        inside = end.position, end.gradient, momentum, strides
        self.leaps = {
            share: self._routine(functools.partial(system.leap, share=share), inside, moving)
            for share in dict.fromkeys(system.kicks[1:])
        }
        self.polish = self._routine(system.polish, moving, moving)
        self.arrive = self._routine(half_kick, inside, momentum)
        self.assembler.draw(opcodes.UNIFORM, self.coin)
        self.decide = self._routine(
            system.decide, (start, self.energy, end, momentum, self.coin), (start, self.stats)
        )
        self.reported = self.stats | {"step_size": self.step, "log_prob": start.log_prob}
        self.assembler.output(list(self.reported.values()))
        self.put_stats = self.assembler.end_routine()
        self.assembler.output(start.position)
        self.put_position = self.assembler.end_routine()

    def leap(self, drifts: int) -> Routine:
        """The kick and drift that follow this many drifts."""
        return self.leaps[self.system.kicks.after(drifts)]

    def machine(self) -> Machine:
        return Machine(self.assembler, self.chains)
