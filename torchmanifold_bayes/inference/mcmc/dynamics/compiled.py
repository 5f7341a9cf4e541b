"""The integrator on the compiled interpreter: whole runs of transitions, or all but the density."""

import contextlib
import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ....native.interpreter.assembler import Routine
from ....native.interpreter.machine import Machine
from ....native.interpreter.program import is_twin, verified_twin
from ....native.interpreter.values import Unsupported, Value
from ....parameters.density import Density, Position
from ....recording import Recording, Unrecordable, collecting_later
from ..base import Stats
from .integrator import Hamiltonian, Momentum, State, Transition
from .program import TrajectoryProgram

_CHECK_STEP = 0.5
"""A recording is checked this far from where it was made, in units of the flows' first scales."""
_HANDOVER_CYCLES = 2e5
"""What each step pays to pass its position and gradient between compiled code and a density in torch."""
Dtypes = tuple[torch.dtype, torch.dtype]
"""Of a position, and of its log density."""


def _pairs(variables: Any, tensors: Any) -> Any:
    """The leaves of two nests of lists, side by side."""
    if isinstance(variables, Value):
        yield variables, tensors
    else:
        for variable, tensor in zip(variables, tensors, strict=True):
            yield from _pairs(variable, tensor)


class CompiledHamiltonian(Hamiltonian):
    """A frame's kick and drift are one compiled call. If the density is compiled too, so is a whole run."""

    def __init__(
        self, system: Hamiltonian, program: TrajectoryProgram, recording: Recording | None, dtypes: Dtypes
    ) -> None:
        super().__init__(system.density, system.flows, system.kicks)
        self.program, self.machine, self.recording = program, Machine(program, program.chains), recording
        self.is_compiled, self.called_out = recording is not None, sorted(program.called_out)
        self.dtype, self.value_dtype = dtypes
        self.loaded: dict[int, Any] = {}
        self.last_state: State | None = None
        self.given(system.density)

    def _write(self, variables: Any, tensors: Any) -> None:
        for variable, tensor in _pairs(variables, tensors):
            self.machine.write(variable, tensor)

    def _read(self, variables: Any) -> Any:
        if isinstance(variables, Value):
            return self.machine.read(variables, self.dtype)
        return [self._read(variable) for variable in variables]

    def _read_state(self, variables: Any) -> State:
        value = self.machine.read(variables.log_prob, self.value_dtype)
        return State(self._read(variables.position), value, self._read(variables.gradient))

    def _load(self, state: State) -> None:
        """Nothing changes a state or a flow's attribute in place, so what was loaded last need not be again."""
        for flow, settings in zip(self.flows, self.program.settings, strict=True):
            for name, variables in settings.items():
                if self.loaded.get(id(variables)) is not (setting := getattr(flow, name)):
                    self.loaded[id(variables)] = setting
                    self._write(variables, setting)
        if state is not self.last_state:
            self._write(self.program.start, state)
        self.last_state = None

    def given(self, density: Density) -> Hamiltonian:
        self.density = density
        if self.recording is not None and (self.recording.is_stale or not density.is_replayed):
            self.recording, self.is_compiled = None, False
        if self.is_compiled:
            self._write(self.program.held, list(density.held.values()))
        return self

    @collecting_later()
    def with_flows(self, flows: list[Any], state: State, path: str) -> Hamiltonian:
        system = super().with_flows(flows, state, path)
        program = TrajectoryProgram(system, state.position, path, self.recording)
        return CompiledHamiltonian(system, program, self.recording, (self.dtype, self.value_dtype))

    def step_cycles(self) -> float | None:
        program = self.program
        routines = [program.slope, program.inner_steps[self.kicks.odd]]
        return self.machine.cycles(routines) if self.is_compiled else None

    def at(self, position: Position) -> State:
        program = self.program
        if not self.is_compiled or program.evaluate is None:
            return super().at(position)
        self.density.evaluations[0] += 1
        self._write(program.end.position, position)
        self.machine.run([program.evaluate])
        return State(
            position,
            self.machine.read(program.end.log_prob, self.value_dtype),
            self._read(program.end.gradient),
        )

    def __call__(self, *tensors: Tensor) -> list[Tensor]:
        """The twin of `Density.of_tensors`."""
        _, value, gradient = self.at(list(tensors[: len(self.density.blocks)]))
        return [value, *gradient]

    def _path(self, steps: int) -> list[Any]:
        """The routines of `Hamiltonian.integrate`. A density that stays in torch has a function in their place."""
        program, is_whole = self.program, self.is_compiled
        slope: Any = program.slope if is_whole else functools.partial(self._in_torch, False)
        evaluate = program.evaluate if is_whole else functools.partial(self._in_torch, True)
        between = self.kicks.between(
            steps, lambda share: [slope, program.inner_steps[share]], program.reproject
        )
        return [program.depart, *between, evaluate, program.arrive]

    def _in_torch(self, need_value: bool) -> None:
        end = self.program.end
        value, gradient = self.density(self._read(end.position), need_value)
        self._write(end.gradient, gradient)
        if need_value:
            self._write(end.log_prob, value)

    def _run_trajectory(
        self, before: list[Routine], steps: int, after: list[Routine], generator: Generator | None
    ) -> None:
        steps = self.kicks.whole(steps)
        self.density.evaluations[0] += steps
        path: list[Any] = [*before, *self._path(steps), *after]
        for is_torch, stages in itertools.groupby(path, callable):
            if is_torch:
                for stage in stages:
                    stage()
            else:
                routines = list(stages)
                self.machine.run(routines, generator if {*before, *after} & {*routines} else None)

    def integrate(
        self, state: State, momentum: Momentum, strides: Momentum, steps: int
    ) -> tuple[State, Momentum]:
        program = self.program
        self._load(state)
        self._write([program.momentum, program.strides], [momentum, strides])
        self._run_trajectory([], steps, [], None)
        return self._read_state(program.end), self._read(program.momentum)

    def _dtype_of(self, stat: str) -> torch.dtype:
        return {"divergent": torch.bool, "wall": torch.bool, "step_size": self.dtype}.get(
            stat, self.value_dtype
        )

    def transition(self, state: State, step: Tensor, steps: int, generator: Generator) -> Transition:
        program = self.program
        self._load(state)
        self.machine.write(program.step, step)
        self._run_trajectory([program.launch], steps, [program.decide], generator)
        stats = {
            name: self.machine.read(value, self._dtype_of(name)) for name, value in program.stats.items()
        }
        state = self._read_state(program.start)
        # A resumed run goes on from the rounded state, so this one must too.
        self.last_state = state if self.dtype is self.value_dtype is torch.float64 else None
        return Transition(state, stats, *self._read([program.end.position, program.momentum]))

    def _transition_path(self, steps: int) -> list[Routine]:
        program = self.program
        path = self._path(self.kicks.whole(steps))
        return [
            program.jitter,
            program.launch,
            *path,
            program.decide,
            *program.reflections,
            program.put_stats,
        ]

    def cycles(self, steps: int) -> float:
        """Roughly what a transition of all chains costs."""
        return self.machine.cycles(self._transition_path(steps)) * self.machine.vectors

    def transitions(
        self, state: State, step_size: float, steps: list[list[int]], generator: Generator
    ) -> tuple[State, Position, Stats]:
        """One draw for each list of step counts: positions `(chain, draw, ...)`, and stats `(chain, draw, thin)`."""
        program, machine, draws, thin = self.program, self.machine, len(steps), len(steps[0])
        self._load(state)
        machine.write(program.mean_step, torch.full_like(state.log_prob, step_size, dtype=torch.float64))
        paths = {count: np.array(self._transition_path(count)) for count in set(itertools.chain(*steps))}
        ending = np.array([program.put_position])
        schedule = np.concatenate([part for counts in steps for part in (*map(paths.get, counts), ending)])
        self.density.evaluations[0] += sum(map(sum, steps)) + draws * thin * program.reflections.count(
            program.evaluate
        )
        sizes = [thin * len(program.reported), *(point[0].numel() for point in state.position)]
        emitted = machine.by_chain(machine.run(schedule, generator, draws * sum(sizes)))
        reports, *points = emitted.unflatten(1, (draws, -1)).split(sizes, 2)
        columns = zip(program.reported, reports.unflatten(2, (thin, -1)).unbind(3), strict=True)
        positions = [
            p.unflatten(2, x.shape[1:]).to(self.dtype) for p, x in zip(points, state.position, strict=True)
        ]
        return (
            self._read_state(program.start),
            positions,
            {name: v.to(self._dtype_of(name)) for name, v in columns},
        )


def _with_density(
    system: Hamiltonian, position: Position, path: str, programs: dict[Any, Any]
) -> Hamiltonian | None:
    density, held = system.density, list(system.density.held.values())

    def running(program: TrajectoryProgram, recording: Recording) -> CompiledHamiltonian:
        return CompiledHamiltonian(
            system, program, recording, (position[0].dtype, recording.outputs[0].dtype)
        )

    def assemble(recording: Recording) -> CompiledHamiltonian | None:
        program = TrajectoryProgram(system, position, path, recording)
        is_faster = (
            program.slope and program.savings[program.slope] + min(program.step_saving, 0) > -_HANDOVER_CYCLES
        )
        return running(program, recording) if is_faster else None

    strides = system.strides(position[0].new_full((len(position[0]),), _CHECK_STEP))
    momentum = system.momentum(position, Generator("cpu").manual_seed(0))
    elsewhere = system.drift(position, momentum, strides)[0]
    function, trials = functools.partial(density.of_tensors, True), [*elsewhere, *held]
    key = path, system.kicks, *(site.name for site in density.sites), *(tensor.shape for tensor in trials)
    if key in programs and not (recording := programs[key][1]).is_stale:
        twin = running(programs[key][0], recording)
        with contextlib.suppress(RuntimeError, ValueError, IndexError):
            if is_twin(twin, function, trials, recording.resolution):
                return twin
    try:
        twin = verified_twin(function, [*position, *held], assemble, trials)
        # A route's coordinates follow the start, so each peak has a density of its own.
        if density.custom is None:
            programs[key] = twin.program, twin.recording
        return twin
    except Unrecordable as reason:
        density.stop_replaying(str(reason))
    except Unsupported as reason:
        density.uncompiled = str(reason)
    return None


def fastest(
    system: Hamiltonian, position: Position, path: str, programs: dict[Any, Any] | None = None
) -> tuple[Hamiltonian, State]:
    """As much of the system in compiled code as the interpreter can run faster, and its state at a start.

    Sizes decide, never a timer. `programs` keeps what was compiled, for a later run on the same density.
    """
    density, programs = system.density, {} if programs is None else programs
    may_compile = density.is_replayed and density.combine is None
    whole = _with_density(system, position, path, programs) if may_compile else None
    state = whole and whole.at(position)
    # Only torch lets the model's own errors through, but one call of a long density takes it as long as a thousand here.
    if not (state and all(part.isfinite().all() for part in (state.log_prob, *state.gradient))):
        state = State(position, *density.require_finite(position))
    if whole:
        return whole, state
    with contextlib.suppress(Unsupported):
        program = TrajectoryProgram(system, position, path, None)
        if program.step_saving > 0:
            return CompiledHamiltonian(
                system, program, None, (position[0].dtype, state.log_prob.dtype)
            ), state
    return system, state
