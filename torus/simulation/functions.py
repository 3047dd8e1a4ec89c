"""Vector fields, surfaces and jumps, as functions of a flow's states and forcing angles."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import shown, suggestion
from torus.models import Flow, Function, Model, constant
from torus.models.angles import StateSpace
from torus.models.function import NO_COLUMNS, Values

Source = str | Callable[..., Any]
"""An expression in the states and parameters, or a function with the arguments of the flow's."""
Jump = Mapping[str, str | float] | Sequence[str | float] | Callable[..., Any] | None
"""The new states: those that change by name, or all of them in order."""
State: TypeAlias = Mapping[str, float | str] | Sequence[float | str] | Array


@dataclass(frozen=True, eq=False)
class Bound:
    """A function, and the names of its parameters."""

    function: Function
    parameters: tuple[str, ...]

    def p(self, values: Values) -> Array:
        return np.array([values[name] for name in self.parameters], float)

    def at(self, x: Array, values: Values) -> tuple[Array, Array, Array]:
        """At one point: the value (m,), and its derivatives (m, n) and (m, P)."""
        every = np.arange(len(self.parameters))
        f, dx, dp = self.function.linearize(x[None].copy(), self.p(values), every)
        return f[0], dx[0], dp[:, 0].T


class _Extended(Function):
    """A function with more outputs for the forcing angles, which are its last inputs."""

    def __init__(self, inner: Function, angles: int) -> None:
        self._inner, self._angles = inner, angles
        self.inputs, self.outputs = inner.inputs, inner.outputs + angles

    @abstractmethod
    def _rest(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        """The added outputs and their derivatives, in shapes that broadcast over the points."""

    def _joined(self, own: Array, rest: Array, axis: int) -> Array:
        shape = (*own.shape[:axis], self._angles, *own.shape[axis + 1 :])
        return np.concatenate([own, np.broadcast_to(rest, shape)], axis)

    def value(self, x: Array, p: Array) -> Array:
        return self._joined(self._inner.value(x, p), self._rest(x, p, NO_COLUMNS)[0], 1)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        parts = zip(self._inner.linearize(x, p, columns), self._rest(x, p, columns), strict=True)
        f, dx, dp = (self._joined(*pair, axis) for pair, axis in zip(parts, (1, 1, 2), strict=True))
        return f, dx, dp


class _Autonomous(_Extended):
    """(x, θ)' = (f(x, θ, p), ω(p))."""

    def __init__(self, flow: Model) -> None:
        super().__init__(flow.rhs, len(flow.forcing))
        self._frequencies, self.polynomial = flow.frequencies, flow.rhs.polynomial

    def _rest(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        omega, _, slopes = self._frequencies.linearize(np.empty((1, 0)), p, columns)
        return omega, np.zeros(1), slopes


class KeepingAngles(_Extended):
    """(x, θ) ↦ (g(x, θ, p), θ)."""

    def __init__(self, inner: Function, angles: int) -> None:
        super().__init__(inner, angles)
        self.source = inner.source and {"inner": inner.source, "angles": angles}

    def _rest(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        return x[:, -self._angles :], np.eye(self.inputs)[-self._angles :], np.zeros(1)


class AtPoint(Function):
    """g(x, p) as a relation of (x, p). With `offset`, y − g(x, p) + offset, of (x, p, y)."""

    def __init__(self, inner: Function, offset: Array | None = None) -> None:
        self._inner, self._offset = inner, offset
        self.inputs, self.outputs = 0, inner.outputs
        self.source = inner.source and {"inner": inner.source, "offset": offset}

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        n, last = self._inner.inputs, len(p) - (0 if self._offset is None else self.outputs)
        f, dx, dp = self._inner.linearize(p[None, :n], p[n:last], np.arange(last - n))
        slopes = np.vstack([dx[0].T, dp[:, 0]])
        if self._offset is not None:
            f, slopes = p[last:] - f + self._offset, np.vstack([-slopes, np.eye(self.outputs)])
        return f, np.zeros((1, self.outputs, 0)), slopes[columns, None]


def require_flow(flow: Any, where: str) -> Flow:
    if not isinstance(flow, Flow):
        raise InputError(f"{where}: expected a Flow, not {shown(flow)}.")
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
    """Forcing angles count as states here, so that every flow is autonomous."""
    return flow.state + flow.forcing


def space(flow: Model) -> StateSpace:
    return StateSpace(np.append(flow.periods, np.full(len(flow.forcing), 2 * np.pi)))


def vector_field(flow: Model) -> Bound:
    return Bound(_Autonomous(flow) if flow.forcing else flow.rhs, tuple(flow.parameters))


def state_vector(flow: Model, given: State, where: str) -> Array:
    """The states and forcing angles. The angles are 0 unless they are given."""
    names = coordinates(flow)
    if not isinstance(given, Mapping):
        several = np.iterable(given) and not isinstance(given, str)
        entries: list[Any] = list(given) if several else [given]
        if len(entries) not in (len(flow.state), len(names)):
            raise InputError(
                f"{where}: expected a value for each of {', '.join(flow.state)}, not "
                f"{len(entries)} values."
            )
        given = dict(zip(names, entries, strict=False))
    for name in given.keys() - set(names):
        raise InputError(f"{where}: there is no state '{name}'. {suggestion(str(name), names)}")
    for name in set(flow.state) - given.keys():
        raise InputError(f"{where}: the state '{name}' needs a value.")
    return np.array([constant(given.get(name, 0.0), f"{where}.{name}") for name in names])


def bound(flow: Model, source: Any, outputs: int, more: Iterable[str], where: str) -> Bound:
    """A function like the flow's own, which may also read the parameters `more`."""
    let = flow.describe()["model"].get("let", ())
    taken = {*coordinates(flow), *flow.parameters, *flow.monitors, *let, "T", "rho"}
    added = {name: 0.0 for name in more if name not in taken}
    wider = flow._extended(added, {}, None) if added else flow
    return Bound(wider.function(source, where, outputs, compiled=False), tuple(wider.parameters))


def jump_function(
    source: Model, target: Model, jump: Jump, more: Iterable[str], where: str
) -> Bound:
    """From the coordinates of one flow to those of the next. Forcing angles run on."""
    if target.forcing and target.forcing != source.forcing:
        raise InputError(
            f"{where}: the forcing angles {target.forcing} cannot run on from {source.forcing}. "
            "Give both flows the same `forcing`."
        )
    if jump is None or isinstance(jump, Mapping):
        changes = dict(jump or {})
        for name in changes.keys() - set(target.state):
            raise InputError(
                f"{where}: there is no state '{name}' to set. {suggestion(str(name), target.state)}"
            )
        for name in set(target.state) - set(source.state) - changes.keys():
            raise InputError(f"{where}: the new state '{name}' needs a value.")
        jump = [changes.get(name, name) for name in target.state]
    if isinstance(jump, list | tuple):
        jump = [text if isinstance(text, str) else repr(constant(text, where)) for text in jump]
    found = bound(source, jump, len(target.state), more, where)
    if not target.forcing:
        return found
    return Bound(KeepingAngles(found.function, len(target.forcing)), found.parameters)
