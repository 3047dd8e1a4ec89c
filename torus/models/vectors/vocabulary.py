"""The names that a model's expressions may use, when some are vectors or matrices."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.models import declarations
from torus.models.function import Function
from torus.models.vectors.arrays import constant_array, fingerprint
from torus.models.vectors.formulas import Formulas
from torus.models.vectors.layout import Layout, layout_of
from torus.models.vectors.text import VectorText


def _inputs(states: Layout, angles: Sequence[str]) -> dict[str, int]:
    return dict(zip(states.names, states.sizes, strict=True)) | dict.fromkeys(angles, 1)


class Vocabulary:
    def __init__(self, state: tuple[str, ...], sizes: Any, arrays: Any, mass: Any) -> None:
        self.arrays = declarations.table(arrays, "arrays", constant_array)
        self.layout = layout_of(state, sizes, self.arrays)
        self.mass = declarations.by_state(mass, state, "model.mass", self._mass_text)
        self.fingerprints = {name: fingerprint(array) for name, array in self.arrays.items()}

    def _mass_text(self, given: Any, where: str) -> str:
        """A matrix that is given in place becomes an array with a name."""
        if isinstance(given, str | Real):
            return declarations.text(given, where)
        name = "mass_of_" + where.rpartition(".")[2]
        self.arrays[name] = constant_array(given, where)
        return name

    def function(
        self,
        texts: Sequence[str],
        states: Layout,
        angles: Sequence[str],
        parameters: Sequence[str],
        let: Mapping[str, str],
        where: str,
        sizes: Sequence[int | None],
    ) -> Function:
        """Of the states and angles, with a result of each of these sizes."""
        formulas = Formulas(_inputs(states, angles), parameters, self.arrays, let)
        places = declarations.places(where, len(texts))
        return VectorText(formulas, list(map(formulas.read, texts, places, sizes)))

    def mass_function(
        self,
        states: Layout,
        angles: Sequence[str],
        parameters: Sequence[str],
        let: Mapping[str, str],
    ) -> Function:
        """x ↦ M(p) x."""
        formulas = Formulas(_inputs(states, angles), parameters, self.arrays, let)
        terms = [
            formulas.read_mass(self.mass.get(s, "1"), f"model.mass.{s}", s)
            for s in self.layout.names
        ]
        formulas.width = self.layout.size
        return VectorText(formulas, terms)

    def states(
        self, texts: Sequence[str], scalars: Mapping[str, Array | float], where: str
    ) -> Array:
        """Values (N, n) of an expression for each state, in the arrays and these scalars (N,)."""
        formulas = Formulas(dict.fromkeys(scalars, 1), (), self.arrays, {})
        places = [f"{where}[{i + 1}]" for i in range(len(texts))]
        function = VectorText(formulas, list(map(formulas.read, texts, places, self.layout.sizes)))
        inputs = np.column_stack(np.broadcast_arrays(*scalars.values(), np.zeros(1)))
        return function.value(inputs, np.zeros(0))
