"""The parts of a trajectory as routines of the compiled interpreter.

Nothing is written twice: each routine is a recording of the torch integrator, or of the density, on one chain.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...._torch_private import tree_flatten, tree_leaves, tree_map, tree_unflatten
from ....native.interpreter.assembler import Routine
from ....native.interpreter.opcodes import Op
from ....native.interpreter.program import Program, record_one_chain
from ....parameters.density import Position
from ....recording import Recording, on_sufficient_rows, record
from .flows import make_flow
from .integrator import Hamiltonian, State, jittered, metropolis
from .joint_flow import JointFlow


class TrajectoryProgram(Program):
    """Variables, and routines that read and set them. `evaluate` and `slope` are None if the density stays in torch."""

    def __init__(
        self,
        source: Hamiltonian,
        position: Position,
        path: str,
        recording: Recording | None,
    ) -> None:
        density = source.density
        super().__init__(len(position[0]))
        points = [point[:1].double() for point in position]
        flows: list[Any] = [
            make_flow(block, point, path) for block, point in zip(density.blocks, points, strict=True)
        ]
        if source.is_joint:
            flows = [
                JointFlow(
                    density.blocks, *tree_map(Tensor.double, [source.flows[0].anchors, source.flows[0].root])
                )
            ]
        self.system = system = Hamiltonian(density, flows, source.kicks)
        number = points[0].new_zeros(1)
        self.start, self.end = (self._variables(State(points, number, points)) for _ in range(2))
        self.momentum = self._variables(system.momentum_from(points, points))
        self.strides, self.noise = self._variables(system.strides(number)), self._variables(points)
        self.step, self.mean_step, self.energy, self.coin = self._variables([number] * 4)
        self.stats = self._variables(dict.fromkeys(("acceptance", "divergent", "wall", "energy"), number))
        self.held = self._variables([value[:1] for value in density.held.values()])
        self.settings = [
            {name: self._variables(getattr(flow, name), not flow.has_own_scales) for name in flow.saved}
            for flow in flows
        ]
        self.evaluate: Any = None
        self.slope: Any = None
        if recording is not None:
            # Only a trajectory's end is judged, so the steps before it need no checks, and any force is valid.
            inputs, slope = [*self.end.position, *self.held], recording.only(recording.outputs[1:], False)
            self.evaluate = self.add(recording, inputs, [self.end.log_prob, *self.end.gradient])
            if density.closed_form:
                slope = record_one_chain(
                    functools.partial(density.of_tensors, False), [*position, *density.held.values()]
                )
            self.slope = self.add(on_sufficient_rows(slope), inputs, self.end.gradient)
        self._add_integrator()

    def _variables(self, tree: Any, shared: bool = False) -> Any:
        if shared:
            return tree_map(lambda tensor: self.shared_variable(tensor.numpy()), tree)
        return tree_map(lambda tensor: self.variable(*tensor.shape), tree)

    def _routine(self, function: Callable[..., Any], arguments: tuple[Any, ...], results: Any) -> Routine:
        """`results = function(*arguments)`, with the flows' settings as further inputs."""
        inputs, structure = tree_flatten((self.settings, arguments))

        def of_tensors(*tensors: Tensor) -> list[Tensor]:
            settings, own = tree_unflatten(tensors, structure)
            for flow, attributes in zip(self.system.flows, settings, strict=True):
                vars(flow).update(attributes)
            return tree_leaves(function(*own))

        examples = [torch.ones(value.shape, dtype=torch.float64, device="cpu") for value in inputs]
        return self.add(record(of_tensors, examples), inputs, tree_leaves(results))

    def _add_integrator(self) -> None:
        system, start, end, momentum, strides = self.system, self.start, self.end, self.momentum, self.strides
        moving = end.position, momentum

        def launch(state: State, noise: Position, step: Tensor) -> Any:
            drawn = system.momentum_from(state.position, noise)
            return drawn, system.energy(state, drawn), system.strides(step)

        self.draw(Op.UNIFORM, self.coin)
        self.jitter = self._routine(jittered, (self.mean_step, self.coin), self.step)
        for noise in self.noise:
            self.draw(Op.NORMAL, noise)
        self.launch = self._routine(launch, (start, self.noise, self.step), (momentum, self.energy, strides))
        first_step, half_kick = (
            functools.partial(move, share=system.kicks.end) for move in (system.kick_and_drift, system.kick)
        )
        self.depart = self._routine(first_step, (start.position, start.gradient, momentum, strides), moving)
        inside = end.position, end.gradient, momentum, strides
        self.inner_steps = {
            share: self._routine(functools.partial(system.kick_and_drift, share=share), inside, moving)
            for share in dict.fromkeys(system.kicks[1:])
        }
        self.step_saving = self.savings[self.inner_steps[system.kicks.odd]]
        self.reproject = self._routine(system.reproject, moving, moving)
        self.arrive = self._routine(half_kick, inside, momentum)
        self.draw(Op.UNIFORM, self.coin)
        self.decide = self._routine(
            system.decide, (start, self.energy, end, momentum, self.coin), (start, self.stats)
        )
        self.reflections: list[Routine] = []
        for index, shape in system.density.square_frames.items() if self.evaluate else ():
            self.draw(Op.UNIFORM, draws := self.variable(1, *shape))
            self.draw(Op.UNIFORM, self.coin)
            reflect = functools.partial(system.density.reflect, index=index)
            propose = self._routine(reflect, (start.position, draws), end.position)
            self.reflections += [
                propose,
                self.evaluate,
                self._routine(metropolis, (start, end, self.coin), start),
            ]
        self.reported = self.stats | {"step_size": self.step, "log_prob": start.log_prob}
        self.output(list(self.reported.values()))
        self.put_stats = self.end_routine()
        self.output(start.position)
        self.put_position = self.end_routine()
