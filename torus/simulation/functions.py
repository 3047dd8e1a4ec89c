"""Vector fields, surfaces and jumps, as functions of a flow's states and forcing angles.

The forcing angles θ count as further states here, with θ' = ω(p), so that every flow is autonomous.
The states and the angles together are the flow's *coordinates*. An argument `where` names the
user's input in error messages.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import quoted, suggestion
from torus.models import Flow, Function, Model, constant
from torus.models.angles import StateSpace
from torus.models.function import NO_COLUMNS, Values

Source = str | Callable[..., Any]
"""An expression in the states and parameters, or a function with the arguments of the flow's."""
Jump = Mapping[str, str | float] | Sequence[str | float] | Callable[..., Any] | None
"""The new states: those that change by name, or all of them in order."""
State: TypeAlias = Mapping[str, float | str] | Sequence[float | str] | Array
"""A state as a user gives it: by name, or in order."""


@dataclass(frozen=True, eq=False)
class BoundFunction:
    """A function f(x, p), bound to the names of its parameters."""

    function: Function
    parameters: tuple[str, ...]

    def parameter_vector(self, values: Values) -> Array:
        """Return the vector (P,) of its parameters, from values by name."""
        return np.array([values[name] for name in self.parameters], float)

    def at(self, x: Array, values: Values) -> tuple[Array, Array, Array]:
        """Return f (m,), ∂ₓf (m, n) and ∂ₚf (m, P) at one point x (n,)."""
        all_columns = np.arange(len(self.parameters))
        f, dx, dp = self.function.linearize(
            x[None].copy(), self.parameter_vector(values), all_columns
        )
        return f[0], dx[0], dp[:, 0].T


class _WithAngleOutputs(Function):
    """A function with one more output for each forcing angle. The angles are its last inputs."""

    def __init__(self, inner: Function, angles: int) -> None:
        self._inner = inner
        self._angles = angles
        self.inputs = inner.inputs
        self.outputs = inner.outputs + angles

    @abstractmethod
    def _linearize_angles(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Return `linearize` of the added outputs, in shapes that broadcast over the points."""

    def _append(self, inner_part: Array, angle_part: Array, axis: int) -> Array:
        """Join the two parts of a value or a derivative, along the `axis` of the outputs."""
        shape = list(inner_part.shape)
        shape[axis] = self._angles
        return np.concatenate([inner_part, np.broadcast_to(angle_part, shape)], axis)

    def value(self, x: Array, p: Array) -> Array:
        f = self._inner.value(x, p)
        angle_f, _, _ = self._linearize_angles(x, p, NO_COLUMNS)
        return self._append(f, angle_f, 1)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        f, dx, dp = self._inner.linearize(x, p, columns)
        angle_f, angle_dx, angle_dp = self._linearize_angles(x, p, columns)
        return (
            self._append(f, angle_f, 1),
            self._append(dx, angle_dx, 1),
            self._append(dp, angle_dp, 2),
        )


class _AutonomousField(_WithAngleOutputs):
    """The vector field (x, θ)' = (f(x, θ, p), ω(p))."""

    def __init__(self, flow: Model) -> None:
        super().__init__(flow.rhs, len(flow.forcing))
        self._frequencies = flow.frequencies
        self.polynomial = flow.rhs.polynomial

    def _linearize_angles(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        omega, _, omega_p = self._frequencies.linearize(np.empty((1, 0)), p, columns)
        return omega, np.zeros(1), omega_p


class KeepingAngles(_WithAngleOutputs):
    """The jump (x, θ) ↦ (g(x, θ, p), θ), through which the forcing runs on."""

    def __init__(self, inner: Function, angles: int) -> None:
        super().__init__(inner, angles)
        self.source = inner.source and {"inner": inner.source, "angles": angles}

    def _linearize_angles(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        return x[:, -self._angles :], np.eye(self.inputs)[-self._angles :], np.zeros(1)


class AtPoint(Function):
    """A function g(x, p) at one point, as a relation among scalars that are all parameters.

    Those are (x, p). With an `offset` they are (x, p, y), and the relation is y − g(x, p) + offset.
    """

    def __init__(self, inner: Function, offset: Array | None = None) -> None:
        self._inner = inner
        self._offset = offset
        self.inputs = 0
        self.outputs = inner.outputs
        self.source = inner.source and {"inner": inner.source, "offset": offset}

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        p_start = self._inner.inputs
        y_start = len(p) if self._offset is None else len(p) - self.outputs
        point, parameters, y = np.split(p, [p_start, y_start])
        f, dx, dp = self._inner.linearize(point[None], parameters, np.arange(len(parameters)))
        by_scalar = np.vstack([dx[0].T, dp[:, 0]])
        if self._offset is not None:
            f = y - f + self._offset
            by_scalar = np.vstack([-by_scalar, np.eye(self.outputs)])
        return f, np.zeros((1, self.outputs, 0)), by_scalar[columns, None]


def require_flow(flow: object, where: str) -> Flow:
    """Return `flow` if it is a Flow in scalar states, without delays. Else raise InputError."""
    if not isinstance(flow, Flow):
        raise InputError(f"{where}: expected a Flow, not {quoted(flow)}.")
    if flow.vectors:
        raise InputError(
            f"{where}: trajectories and hybrid systems have dense blocks, and take no `sizes`, "
            "`arrays` or `mass`. Write the flow in scalar states."
        )
    if flow.delays:
        raise InputError(
            f"{where}: trajectories and hybrid systems take no delays, since a state does not fix "
            "their future."
        )
    return flow


def coordinates(flow: Model) -> tuple[str, ...]:
    """Return the names of the states, and then those of the forcing angles."""
    return flow.state + flow.forcing


def space(flow: Model) -> StateSpace:
    """Return the space of the coordinates, in which each forcing angle has the period 2π."""
    return StateSpace(np.append(flow.periods, np.full(len(flow.forcing), 2 * np.pi)))


def vector_field(flow: Model) -> BoundFunction:
    """Return the autonomous vector field on the coordinates."""
    return BoundFunction(
        _AutonomousField(flow) if flow.forcing else flow.rhs, tuple(flow.parameters)
    )


def state_vector(flow: Model, state: State, where: str) -> Array:
    """Return the coordinates of a user's state. Forcing angles that it leaves out are 0.

    Raises InputError if a state is missing or unknown.
    """
    names = coordinates(flow)
    if not isinstance(state, Mapping):
        is_sequence = np.iterable(state) and not isinstance(state, str)
        entries: list[Any] = list(state) if is_sequence else [state]
        if len(entries) not in (len(flow.state), len(names)):
            raise InputError(
                f"{where}: expected a value for each of {', '.join(flow.state)}, not "
                f"{len(entries)} values."
            )
        state = dict(zip(names, entries, strict=False))
    for name in state:
        if name not in names:
            raise InputError(f"{where}: there is no state '{name}'. {suggestion(str(name), names)}")
    for name in flow.state:
        if name not in state:
            raise InputError(f"{where}: the state '{name}' needs a value.")
    return np.array([constant(state.get(name, 0.0), f"{where}.{name}") for name in names])


def bind_function(
    flow: Model, source: Any, outputs: int, extra_parameters: Iterable[str], where: str
) -> BoundFunction:
    """Return the function of the flow's coordinates that expressions or a callable define.

    It may read all that the flow's equations can, and those `extra_parameters` whose names the
    flow does not use.
    """
    abbreviations = flow.describe()["model"].get("let", ())
    taken = {*coordinates(flow), *flow.parameters, *flow.monitors, *abbreviations, "T", "rho"}
    added = {name: 0.0 for name in extra_parameters if name not in taken}
    extended = flow._extended(added, monitors={}, origin=None) if added else flow
    function = extended.function(source, where, outputs, compiled=False)
    return BoundFunction(function, tuple(extended.parameters))


def jump_function(
    source: Model, target: Model, jump: Jump, extra_parameters: Iterable[str], where: str
) -> BoundFunction:
    """Return a jump as a function from the coordinates of one flow to those of the next.

    The forcing angles run on, and so do the states that a jump by name does not mention.
    """
    if target.forcing and target.forcing != source.forcing:
        raise InputError(
            f"{where}: the forcing angles {target.forcing} cannot run on from {source.forcing}. "
            "Give both flows the same `forcing`."
        )
    if jump is None or isinstance(jump, Mapping):
        jump = _new_states(source, target, jump or {}, where)
    if isinstance(jump, list | tuple):
        jump = [text if isinstance(text, str) else repr(constant(text, where)) for text in jump]
    of_states = bind_function(source, jump, len(target.state), extra_parameters, where)
    if not target.forcing:
        return of_states
    return BoundFunction(
        KeepingAngles(of_states.function, len(target.forcing)), of_states.parameters
    )


def _new_states(
    source: Model, target: Model, changes: Mapping[str, str | float], where: str
) -> list[str | float]:
    """Return an expression for each of the target's states, from those that change by name."""
    for name in changes:
        if name not in target.state:
            raise InputError(
                f"{where}: there is no state '{name}' to set. {suggestion(str(name), target.state)}"
            )
    for name in target.state:
        if name not in source.state and name not in changes:
            raise InputError(f"{where}: the new state '{name}' needs a value.")
    return [changes.get(name, name) for name in target.state]
