"""A piece of a flow's trajectory that can be evaluated at any time: its dense output."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torus_solvers.arrays import Array


@dataclass(frozen=True, eq=False)
class Trace:
    """States (K, n) at times (K,), with an interpolant. Angles are lifted, and so continuous."""

    times: Array
    states: Array
    between: Callable[[Any], Array] = field(repr=False)
    """The state (n,) at a time, or the states (n, M) at M times."""
