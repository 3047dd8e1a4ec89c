"""Where each state, a scalar or a vector, lies among all n components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import is_name, matching_name, suggestion
from torus.models import declarations
from torus.models.expressions.values import constant

# A mistyped size is refused before it exhausts the memory.
MOST_COMPONENTS = 10_000_000


@dataclass(frozen=True)
class Layout:
    """The names of the states and their numbers of components, which lie one after another."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]

    @cached_property
    def starts(self) -> Array:
        """The index of each state's first component, and then n."""
        return np.cumsum([0, *self.sizes])

    @property
    def size(self) -> int:
        """n, the number of all components."""
        return int(self.starts[-1])

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """The components of each state."""
        return tuple(slice(start, stop) for start, stop in pairwise(self.starts.tolist()))

    def __str__(self) -> str:
        states = zip(self.names, self.sizes, strict=True)
        return str(tuple(f"{name}[{size}]" if size > 1 else name for name, size in states))

    def component_name(self, index: int) -> str:
        """Return the name of a component: that of a scalar state, or one such as "u[3]"."""
        state = int(np.searchsorted(self.starts, index, "right")) - 1
        if self.sizes[state] == 1:
            return self.names[state]
        return f"{self.names[state]}[{index - self.starts[state]}]"

    def per_component(self, values: Array) -> Array:
        """Return a value (n,) for each component, from one for each state."""
        return np.repeat(values, self.sizes)

    def largest_per_state(self, values: Array) -> Array:
        """Return for each state the largest of its components' values (n,)."""
        return np.asarray(np.maximum.reduceat(values, self.starts[:-1]))

    def pooled(self, values: Array) -> Array:
        """Return for each component the largest value (n,) in its state, whose units it shares."""
        return self.per_component(self.largest_per_state(values))

    def least_pooled(self, values: Array) -> Array:
        """Return for each component the least value (n,) in its state."""
        return -self.pooled(-values)

    def joined(self, parts: Sequence[Array | float], count: int, where: str) -> Array:
        """Return components (count, n), from a number, a vector or rows (count, size) per state.

        Raises InputError for a part of the wrong length.
        """
        components = np.empty((count, self.size))
        for name, size, place, part in zip(self.names, self.sizes, self.slices, parts, strict=True):
            length = np.shape(part)[-1] if np.ndim(part) else 1
            if length not in (1, size):
                raise InputError(f"{where}: '{name}' has {size} entries, not {length}.")
            components[:, place] = part
        return components


def read_layout(state: tuple[str, ...], sizes: Any, arrays: Mapping[str, Any]) -> Layout:
    """Return the layout for a user's table `sizes`, or raise InputError.

    A size is a whole number, or the name of an array with that many rows. It is 1 by default.
    """

    def read_size(value: Any, where: str) -> int:
        if isinstance(value, str) and is_name(value.strip()):
            name = matching_name(value.strip(), arrays)
            if name is None:
                raise InputError(
                    f"{where}: there is no array '{value}'. {suggestion(value, arrays)}"
                )
            return int(arrays[name].shape[0])
        number = constant(value, where)
        if not number.is_integer() or number < 1:
            raise InputError(f"{where}: expected a positive whole number or the name of an array.")
        return int(number)

    size_of = declarations.table_by_state(sizes, state, "model.sizes", read_size)
    if sum(size_of.values()) > MOST_COMPONENTS:
        raise InputError(f"model.sizes: the limit is {MOST_COMPONENTS:,} components in all.")
    return Layout(state, tuple(size_of.get(name, 1) for name in state))
