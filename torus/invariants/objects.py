"""What is being computed: an invariant object of a model, on any mesh.

An object is a function v of its angles, each of period 1, on which the motion is a rigid rotation:

    map:   M(v(φ), p) = v(φ + ρ)
    flow:  ∂_τ v = T f(v, p),   v(φ, 1) = v(φ + ρ, 0)

    kind                        angles           frequencies
    equilibrium, fixed point    none             none
    curve (of a map)            φ                ρ
    orbit (of a flow)           τ                T
    torus of a flow             φ₁ … φ_k, τ      ρ₁ … ρ_k, T
    torus of a map              φ₁ … φ_k         ρ₁ … ρ_k

An angle is *imposed* if it is one of the model's forcing angles, and otherwise *free*. A flow's
first forcing angle is τ. A solution can slide along each free angle, which is called a *phase*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.kinds import DIMENSIONS
from torus.models import Model
from torus.models.declarations import finite_array
from torus.models.function import Values

# What is born, with one more angle, where a pair of eigenvalues or multipliers crosses.
CHILDREN = {"equilibrium": "orbit", "fixed-point": "curve", "orbit": "torus"}


class StatePin(NamedTuple):
    """A state (n,) for the first mesh point, and by name the normals (n,) that hold it there."""

    state: Array
    normals: dict[str, Array]


@dataclass(frozen=True)
class InvariantObject:
    """An invariant object of a model: the mathematics that is asked for, with no choice of mesh."""

    model: Model
    kind: str
    locked: bool = False
    """Whether it is the periodic orbit of the q points alone, at ρ = p/q."""
    dimension: int = 2
    """The number of a torus's angles, with τ."""
    unfolded: tuple[str, ...] = ()
    """The integrals, and the angles with an action, each of which makes the equations dependent."""
    pin: StatePin | None = None
    """The state through which it must pass, in place of its phase conditions."""
    cycle: int = 1
    """After period doublings: the iterates, or periods of the forcing, in a return."""

    @property
    def is_flow(self) -> bool:
        return self.model.kind == "flow"

    @property
    def has_time(self) -> bool:
        """Whether it has τ and T, as all objects of a flow do but an equilibrium."""
        return self.is_flow and self.kind != "equilibrium"

    @property
    def rotates(self) -> bool:
        """Whether it has an angle φ."""
        return self.kind in ("curve", "torus")

    @property
    def rotates_smoothly(self) -> bool:
        """Whether it has an angle φ and is not locked, so that it exists between mesh points."""
        return self.rotates and not self.locked

    @cached_property
    def phi_angles(self) -> tuple[str, ...]:
        """The names of the angles φ, which a return turns by ρ. The imposed ones come first."""
        count = DIMENSIONS.get(self.kind, self.dimension)
        if self.has_time:
            count -= 1
        return ("phi",) if count == 1 else tuple(f"phi{k + 1}" for k in range(count))

    @property
    def has_rotation_vector(self) -> bool:
        """Whether it has several angles φ, so that ρ is a vector."""
        return len(self.phi_angles) > 1

    @property
    def angles(self) -> tuple[str, ...]:
        """The names of all its angles."""
        return (*self.phi_angles, "tau") if self.has_time else self.phi_angles

    @cached_property
    def rhos(self) -> tuple[str, ...]:
        """The name of each φ's rotation number: "rho", or "rho.1", "rho.2" and so on."""
        count = len(self.phi_angles)
        return ("rho",) if count == 1 else tuple(f"rho.{k + 1}" for k in range(count))

    @property
    def frequencies(self) -> tuple[str, ...]:
        """The names of those of ρ and T that it has."""
        return (*self.rhos, "T") if self.has_time else self.rhos

    @property
    def imposed(self) -> int:
        """How many of the angles φ forcing imposes."""
        count = len(self.model.forcing)
        return max(count - 1, 0) if self.is_flow else count

    @property
    def imposed_rho(self) -> bool:
        """Whether it has angles φ, and forcing imposes them all."""
        return 0 < self.imposed == len(self.phi_angles)

    @property
    def free_rhos(self) -> tuple[str, ...]:
        """The names of the rotation numbers that forcing does not impose."""
        return self.rhos[self.imposed :]

    @property
    def phases(self) -> tuple[str, ...]:
        """The angles along which the solution can slide, so that each needs a phase condition."""
        free_circles = () if self.locked else self.phi_angles[self.imposed :]
        is_tau_free = self.has_time and not self.model.forcing
        return (*free_circles, "tau") if is_tau_free else free_circles

    @property
    def forced_axes(self) -> list[int]:
        """The index of each forcing angle in a row (φ…, τ), where that of τ is −1."""
        axes = list(range(len(self.phi_angles)))
        if self.is_flow:
            axes.insert(0, -1)
        return axes[: len(self.model.forcing)]

    def rotation(self, values: Values) -> Array:
        """Return the ρ of each φ. An object without a φ counts as having one, with ρ = 0."""
        return np.array([values[name] for name in self.rhos] or [0.0])

    def places(self, angles: Array) -> Array:
        """Return its angles (K, d) as rows (φ…, τ), with a 0 for an orbit's φ and a map's τ."""
        zeros_before = 1 if self.is_flow and not self.phi_angles else 0
        zeros_after = 0 if self.is_flow else 1
        return np.pad(angles, ((0, 0), (zeros_before, zeros_after)))

    def child(self) -> "InvariantObject":
        """Return the object with one more angle, which is born from this one."""
        return replace(self, kind=CHILDREN[self.kind], dimension=2)

    def broadcast(self, angles: Sequence[Any]) -> tuple[Array, ...]:
        """Return a user's angles as arrays φ…, τ of one shape, with 0 for a φ or τ that it lacks.

        Raises InputError unless they are as many as its own, finite, and of compatible shapes.
        """
        if len(angles) != len(self.angles):
            raise InputError(
                f"This {self.kind} is a function of ({', '.join(self.angles)}), "
                f"but the number of angles given is {len(angles)}."
            )
        arrays = {
            name: finite_array(angle, "The angles")
            for name, angle in zip(self.angles, angles, strict=True)
        }
        circles = self.phi_angles or ("phi",)
        names = (*circles, "tau")
        try:
            return tuple(np.broadcast_arrays(*(arrays.get(name, 0.0) for name in names)))
        except ValueError:
            raise InputError(
                f"The shapes of {' and '.join(names)} do not broadcast together."
            ) from None
