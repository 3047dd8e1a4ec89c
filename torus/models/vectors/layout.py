"""Where each state, a scalar or a vector, lies among all n components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import find, is_name, suggestion
from torus.models import declarations
from torus.models.expressions.values import constant

MOST_COMPONENTS = 10_000_000


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    sizes: tuple[int, ...]

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *self.sizes])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(*pair) for pair in pairwise(self.starts.tolist()))

    def component(self, index: int) -> str:
        i = int(np.searchsorted(self.starts, index, "right")) - 1
        return self.names[i] + f"[{index - self.starts[i]}]" * (self.sizes[i] > 1)

    def __str__(self) -> str:
        pairs = zip(self.names, self.sizes, strict=True)
        return str(tuple(name + f"[{size}]" * (size > 1) for name, size in pairs))

    def spread(self, values: Array) -> Array:
        """From one value for each state to one for each component."""
        return np.repeat(values, self.sizes)

    def largest(self, values: Array) -> Array:
        """For each state, the largest of these values (n,) of its components."""
        return np.asarray(np.maximum.reduceat(values, self.starts[:-1]))

    def pooled(self, values: Array) -> Array:
        """The components of a vector share their units, and so each takes the largest value."""
        return self.spread(self.largest(values))

    def joined(self, parts: Sequence[Any], count: int, where: str) -> Array:
        """States (count, n), from a number, a vector or values (count, size) for each."""
        found = np.empty((count, self.size))
        for name, size, place, part in zip(self.names, self.sizes, self.slices, parts, strict=True):
            if np.shape(part)[-1:] not in ((), (1,), (size,)):
                raise InputError(f"{where}: '{name}' has {size} entries, not {np.shape(part)[-1]}.")
            found[:, place] = part
        return found


def layout_of(state: tuple[str, ...], sizes: Any, arrays: Mapping[str, Any]) -> Layout:
    def read(value: Any, where: str) -> int:
        if isinstance(value, str) and is_name(value.strip()):
            if (name := find(value.strip(), arrays)) is None:
                raise InputError(
                    f"{where}: there is no array '{value}'. {suggestion(value, arrays)}"
                )
            return int(arrays[name].shape[0])
        if not (number := constant(value, where)).is_integer() or number < 1:
            raise InputError(f"{where}: expected a positive whole number or the name of an array.")
        return int(number)

    given = declarations.by_state(sizes, state, "model.sizes", read)
    if sum(given.values()) > MOST_COMPONENTS:
        raise InputError(f"model.sizes: the limit is {MOST_COMPONENTS:,} components in all.")
    return Layout(state, tuple(given.get(name, 1) for name in state))
