"""The edges of an Arnold tongue, as folds of the periodic orbit that is locked in it.

At ρ = p/q exactly, the invariance equations on q points are those of that orbit. Through each
phase ψ of the curve there is one, at its own value λ(ψ) of the parameter. The folds are where
λ′(ψ) = 0, and the outermost two are the edges.

Near a tongue, the curve's points crowd where the motion is slow. The *bunching* a measures that,
from 0 to 1 at the edge, and has the wave number `tongue.mode`. A *slip* s(φ) gives the new
parameterization v(φ + s(φ)).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import tangent_at
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.newton import Converged, Observer, Plane, converge

from torus.bifurcations.points import lockable_at, system_at
from torus.bifurcations.resonance import Tongue, tongue_gap
from torus.discretization.invariance import Slip
from torus.discretization.shape import Shape
from torus.problems.stages import held_after
from torus.problems.system import StagedSystem

# λ is first sampled at so many phases in its period. It is odd, so that few ripples are aliased.
FEWEST_PHASES = 7
# The phases are doubled until the earlier ones predict the new to this share of λ's range. A ripple
# that is smaller than that can move a fold's λ by no more, and is then seen in λ′ too.
RESOLVED_SHARE = 1e-3
# Each phase is a solve, and a λ that needs more than so many is noise.
MOST_PHASES = 1000
# The accuracy of a fold's phase, in periods of λ. The error in λ is its square.
PHASE_ACCURACY = 1e-9
# Each iteration of Brent's method is a solve, and noise in λ′ could keep it going.
MOST_ROOT_ITERATIONS = 30
# No stronger bunching than this is undone, since the slip becomes singular as it nears 1.
MOST_UNDONE_BUNCHING = 0.9


@dataclass(frozen=True)
class TongueEdges:
    """The locked orbits at the two edges of a tongue, in the order in which a branch meets them."""

    parameter: str
    """The unknown λ in which they are folds."""
    near: Converged
    far: Converged

    def values_of(self, name: str) -> tuple[float, float]:
        """Return a scalar variable at the near edge and at the far one."""
        return _value_at(self.near, name), _value_at(self.far, name)


def _value_at(orbit: Converged, name: str) -> float:
    return cast(StagedSystem, orbit.iterate.system).values(orbit.iterate.u)[name]


def mobius_slip(tongue: Tongue, strength: float) -> Slip:
    """Return the slip of φ that acts as a Möbius map of the circle on each period of the bunching.

    For the bunching a, the `strength` a/(1 + √(1 − a²)) undoes it, and the strength a reverses it.
    """
    amplitude = strength * tongue.phase
    exponent = 2j * np.pi * tongue.mode
    return lambda phi: -np.angle(1 + amplitude * np.exp(exponent * phi)) / (np.pi * tongue.mode)


def locate_edges(
    state: BranchState, shape: Shape, tongue: Tongue, varied: str, observer: Observer | None
) -> TongueEdges:
    """Solve for the edges of a tongue ahead of `state`, whose shape is `shape`.

    They are folds in the `varied` unknown, or if that is ρ in the parameter that moves fastest.
    Raises NumericalError unless two distinct edges are found ahead. Collective.
    """
    name = _fastest_parameter(state) if varied == "rho" else varied
    tolerance = state.system.tolerance
    gap = tongue_gap(shape, tongue, name, tolerance)
    middle = (gap.near + gap.far) / 2
    lowest, highest = _LockedOrbits(state, tongue, name, middle, observer).outermost_folds()
    slope = shape.slopes[name]
    edges = TongueEdges(name, lowest, highest) if slope > 0 else TongueEdges(name, highest, lowest)

    near, far = edges.values_of(name)
    if not (near - shape.values[name]) * slope > 0:
        raise NumericalError("the locked orbit that was found is not the one on the branch")
    _, drift = shape.rotation
    if not abs(far - near) > tolerance * abs(slope / drift):
        raise NumericalError("its edges cannot be told apart")
    return edges


def _fastest_parameter(state: BranchState) -> str:
    """Return the unknown, other than ρ and T, that moves fastest in the units of its scale."""
    speeds = np.abs(state.tangent.scalars) / state.scales.scalars
    names = system_at(state).stages.unknowns
    named_speeds = zip(speeds, names, strict=True)
    _, fastest = max((speed, name) for speed, name in named_speeds if name not in ("rho", "T"))
    return fastest


class _LockedOrbits:
    """The periodic orbits of a tongue, by their phase. The unknown `name` is λ, and near `guess`.

    A phase is given in periods of λ, so that ψ = phase/q.
    """

    def __init__(
        self, state: BranchState, tongue: Tongue, name: str, guess: float, observer: Observer | None
    ) -> None:
        self._state = state
        self._q = tongue.q
        self._observer = observer

        branch = system_at(state)
        slope = state.tangent.scalars[branch.stages.unknowns.index(name)]
        arclength = (guess - branch.values(state.u)[name]) / slope
        predicted = branch.values(state.u.plus(arclength, state.tangent))
        stages = replace(
            branch.stages,
            zeros=tuple(zero for zero in branch.stages.zeros if zero != "phase.phi"),
            held=held_after(branch.stages, branch.stages.held, fix=["rho"]),
            values=predicted | {"rho": tongue.rho},
        )
        self._equations = lockable_at(state).locked(tongue.p, tongue.q)
        self._system = StagedSystem(stages, self._equations, branch.method, branch.tolerance)
        self._index = stages.unknowns.index(name)
        scale = state.scales.scalars[branch.stages.unknowns.index(name)]
        self._noise = float(branch.tolerance * scale)

        # Without the bunching, even phases lie evenly along the curve.
        a = min(tongue.bunching, MOST_UNDONE_BUNCHING)
        self._unbunch = mobius_slip(tongue, a / (1 + np.sqrt(1 - a * a)))

    def solve(self, phase: float) -> Converged:
        """Solve for the orbit in the plane normal to the curve at the points of this phase."""
        psi = np.array([phase / self._q])

        def slip(phi: Array) -> Array:
            return np.asarray(0 * phi + psi + self._unbunch(psi))

        curve = lockable_at(self._state)
        x = self._state.u.states
        points = curve.slipped(x, slip, self._equations)
        u = self._system.vector(points, self._system.stages.values)
        along_curve = curve.slipped_tangent(x, slip, self._equations)
        normal = Vector(along_curve, np.zeros(len(u.scalars)))
        system = self._system.anchored(u)
        plane = Plane(normal, system.linearize(u).scales)
        return converge(system, u, plane, damped=True, observer=self._observer)

    def outermost_folds(self) -> tuple[Converged, Converged]:
        """Return the folds with the least and the greatest λ, or raise NumericalError."""
        from scipy.optimize import brentq

        @cache
        def sample(phase: float) -> tuple[float, float]:
            """Return λ, and a positive multiple of λ′."""
            # Phase 1 is phase 0, and must get the very same sign.
            if phase == 1:
                return sample(0.0)
            orbit = self.solve(phase)
            index = self._index
            return float(orbit.iterate.u.scalars[index]), float(tangent_at(orbit).scalars[index])

        def slope(phase: float) -> float:
            return sample(phase)[1]

        phases = _resolving_phases(lambda phase: sample(phase)[0], self._noise)
        folds = []
        for low, high in pairwise([*phases, 1.0]):
            if (slope(low) > 0) != (slope(high) > 0):
                phase = brentq(
                    slope, low, high, xtol=PHASE_ACCURACY, maxiter=MOST_ROOT_ITERATIONS, disp=False
                )
                folds.append((sample(phase)[0], phase))
        if len(folds) < 2:
            raise NumericalError("the locked orbit has no two folds")
        return self.solve(min(folds)[1]), self.solve(max(folds)[1])


def _resolving_phases(value_at: Callable[[float], float], noise: float) -> list[float]:
    """Return even phases in [0, 1) that resolve a periodic function, or raise NumericalError.

    `noise` is the error of its values.
    """
    count = FEWEST_PHASES
    while 2 * count <= MOST_PHASES:
        phases = (np.arange(2 * count) / (2 * count)).tolist()
        values = np.array([value_at(phase) for phase in phases])
        spectrum = np.fft.rfft(values[::2])
        half_a_step = np.exp(1j * np.pi * np.arange(len(spectrum)) / count)
        predicted = np.fft.irfft(spectrum * half_a_step, count)
        if np.abs(predicted - values[1::2]).max() <= RESOLVED_SHARE * np.ptp(values) + noise:
            return cast(list[float], phases)
        count *= 2
    raise NumericalError("its locked orbits have too many folds to tell the outermost")
