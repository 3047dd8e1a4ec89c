"""What is being computed: an invariant object of a model, on any mesh."""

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
        """Whether it has τ and T, as all of a flow's but an equilibrium do."""
        return self.is_flow and self.kind != "equilibrium"

    @property
    def rotates(self) -> bool:
        return self.kind in ("curve", "torus")

    @cached_property
    def circles(self) -> tuple[str, ...]:
        """The angles φ, which a return turns by ρ. Those that forcing imposes come first."""
        count = DIMENSIONS.get(self.kind, self.dimension) - self.is_flow
        return ("phi",) if count == 1 else tuple(f"phi{k + 1}" for k in range(count))

    @property
    def is_higher(self) -> bool:
        """Whether ρ is a vector."""
        return len(self.circles) > 1

    @property
    def angles(self) -> tuple[str, ...]:
        return self.circles + ("tau",) * self.has_time

    @cached_property
    def rhos(self) -> tuple[str, ...]:
        return tuple(f"rho.{name[3:]}".rstrip(".") for name in self.circles)

    @property
    def frequencies(self) -> tuple[str, ...]:
        """The names of those of ρ and T that it has."""
        return self.rhos + ("T",) * self.has_time

    @property
    def imposed(self) -> int:
        """How many of the angles φ forcing imposes."""
        return max(len(self.model.forcing) - self.is_flow, 0)

    @property
    def imposed_rho(self) -> bool:
        return 0 < self.imposed == len(self.circles)

    @property
    def free_rhos(self) -> tuple[str, ...]:
        return self.rhos[self.imposed :]

    @property
    def phases(self) -> tuple[str, ...]:
        """The angles along which the solution can slide, so that each needs a phase condition."""
        free = () if self.locked else self.circles[self.imposed :]
        return free + ("tau",) * (self.has_time and not self.model.forcing)

    @property
    def forced_axes(self) -> list[int]:
        """Where each forcing angle is among the angles (φ…, τ)."""
        return ([-1] * self.is_flow + list(range(len(self.circles))))[: len(self.model.forcing)]

    def rotation(self, values: Values) -> Array:
        """ρ for each φ. A fixed point and an orbit count as having one φ, at rest."""
        return np.array([values[name] for name in self.rhos] or [0.0])

    def places(self, angles: Array) -> Array:
        """From its own angles (K, d) to (φ…, τ), with a 0 for a φ or a τ that it lacks."""
        before = not self.circles and self.is_flow
        return np.pad(angles, ((0, 0), (int(before), int(not self.is_flow))))

    def child(self) -> "InvariantObject":
        """Return the object with one more angle, which is born from this one."""
        return replace(self, kind=CHILDREN[self.kind], dimension=2)

    def broadcast(self, angles: Sequence[Any]) -> tuple[Array, ...]:
        """φ… and τ from the angles that a user gives, with 0 for one that it lacks."""
        if len(angles) != len(self.angles):
            raise InputError(
                f"This {self.kind} is a function of ({', '.join(self.angles)}), "
                f"but the number of angles given is {len(angles)}."
            )
        given = {k: finite_array(a, "The angles") for k, a in zip(self.angles, angles, strict=True)}
        names = (*(self.circles or ("phi",)), "tau")
        try:
            return tuple(np.broadcast_arrays(*(given.get(name, 0.0) for name in names)))
        except ValueError:
            raise InputError(
                f"The shapes of {' and '.join(names)} do not broadcast together."
            ) from None
