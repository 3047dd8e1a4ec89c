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
from torus.models.vectors.layout import Layout, read_layout
from torus.models.vectors.text import VectorText


class Vocabulary:
    """A model's checked `sizes`, `arrays` and `mass`, and the maker of functions that use them."""

    def __init__(self, state: tuple[str, ...], sizes: Any, arrays: Any, mass: Any) -> None:
        self.arrays = declarations.table(arrays, "arrays", constant_array)
        self.layout = read_layout(state, sizes, self.arrays)
        self.mass = declarations.table_by_state(mass, state, "model.mass", self._read_mass)
        """The text of what multiplies a state's derivative, where that is declared."""
        self.fingerprints = {name: fingerprint(array) for name, array in self.arrays.items()}

    def function(
        self,
        texts: Sequence[str],
        states: Layout,
        angles: Sequence[str],
        parameters: Sequence[str],
        let: Mapping[str, str],
        where: str,
        sizes: Sequence[int],
    ) -> Function:
        """Return the function of the states and angles whose results are the texts, of `sizes`."""
        formulas = Formulas(_input_sizes(states, angles), parameters, self.arrays, let)
        labels = declarations.entry_labels(where, len(texts))
        results = list(map(formulas.read, texts, labels, sizes))
        return VectorText(formulas, results, inputs=states.size + len(angles))

    def mass_function(
        self,
        states: Layout,
        angles: Sequence[str],
        parameters: Sequence[str],
        let: Mapping[str, str],
    ) -> Function:
        """Return the function x ↦ M(p) x, whose only inputs are the n present components.

        M is block diagonal, with a block for each state. The earlier states and the angles are in
        scope only because the `let` entries may use them.
        """
        formulas = Formulas(_input_sizes(states, angles), parameters, self.arrays, let)
        results = [
            formulas.read_mass(self.mass.get(state, "1"), f"model.mass.{state}", state)
            for state in self.layout.names
        ]
        return VectorText(formulas, results, inputs=self.layout.size)

    def evaluate_states(
        self, texts: Sequence[str], scalars: Mapping[str, Array | float], where: str
    ) -> Array:
        """Return the values (N, n) of one expression for each state.

        The expressions may use the arrays and the `scalars`, which are numbers or of shape (N,).
        """
        formulas = Formulas(dict.fromkeys(scalars, 1), (), self.arrays, {})
        labels = [f"{where}[{i + 1}]" for i in range(len(texts))]
        results = list(map(formulas.read, texts, labels, self.layout.sizes))
        function = VectorText(formulas, results, inputs=len(scalars))
        # An unread column of zeros makes one point even if there are no scalars.
        points = np.column_stack(np.broadcast_arrays(*scalars.values(), np.zeros(1)))
        return function.value(points, np.zeros(0))

    def _read_mass(self, source: Any, where: str) -> str:
        """Return the text of a state's mass. An array that is given in place joins the `arrays`."""
        if isinstance(source, str | Real):
            return declarations.text(source, where)
        state = where.rpartition(".")[2]
        name = f"mass_of_{state}"
        self.arrays[name] = constant_array(source, where)
        return name


def _input_sizes(states: Layout, angles: Sequence[str]) -> dict[str, int]:
    return dict(zip(states.names, states.sizes, strict=True)) | dict.fromkeys(angles, 1)
