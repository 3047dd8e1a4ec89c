"""What a solve starts from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from torus_solvers.arrays import Array


@dataclass(frozen=True)
class Guess:
    """An approximate torus function, with what is known of its frequencies."""

    function: Callable[[Array, Array], Array]
    """u(φ, τ): (N,), (N,) → (N, n). Of period 1 in both, up to whole periods of angle states."""
    rho: float | None = None
    T: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    """Values that differ from the model's."""
    points: int | None = None
    """A number of points in φ that resolves it."""
    times: Array | None = None
    """A mesh on [0, 1] in τ that resolves it."""
    measured: bool = False
    """Whether ρ and T belong to this function at these parameters, and are not just wished for."""
    remark: str = ""
    """What the user should know of how it was made."""


def constant_guess(state: Array) -> Guess:
    """For a fixed point (n,)."""
    return Guess(_Constant(state))


@dataclass(frozen=True)
class _Constant:
    """Unlike a closure, it can be sent to other ranks."""

    state: Array

    def __call__(self, phi: Array, tau: Array) -> Array:
        return np.tile(self.state, (len(phi), 1))
