"""The names that a model's functions may use, and the making of such functions from text or Python.

The equations and the monitors take the same inputs: the n components of the states, then the same
for each delay, and then the forcing angles. The mass takes only the n present components, and the
delays and the frequencies take no inputs.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from torus_solvers.errors import InputError

from torus.models import declarations
from torus.models.arguments import ModelDeclaration
from torus.models.callbacks import (
    NO_DERIVATIVES,
    SuppliedDerivatives,
    Vectorized,
    require_signature,
)
from torus.models.delays import DelayTable, WithPast
from torus.models.expressions.operations import CONSTANTS
from torus.models.expressions.values import names_in
from torus.models.function import Function
from torus.models.python import PythonFunction
from torus.models.text import text_function
from torus.models.vectors.layout import Layout

if TYPE_CHECKING:
    from torus.models.vectors.vocabulary import Vocabulary


class Scope:
    """A model's inputs, parameters, arrays and `let` entries, from which it makes functions.

    The delays are those that are listed, and those that the `let` entries, equations and monitors
    use. A function that is made later may use no others.
    """

    def __init__(
        self, kind: str, declaration: ModelDeclaration, layout: Layout, vectors: "Vocabulary | None"
    ) -> None:
        self._declaration = declaration
        self._layout = layout
        self._vectors = vectors
        self._parameters = list(declaration.parameters)
        self._forcing = tuple(declaration.forcing)

        other_names = [*self._forcing, *declaration.let, *declaration.arrays]
        self._delay_table = DelayTable(
            layout.names, [*self._parameters, *other_names], declaration.delays
        )
        self._let = {
            name: self._delay_table.rewrite(text, f"model.let.{name}", may_add=True)
            for name, text in declaration.let.items()
        }
        self._collect_delays(kind)
        self._delay_count = len(self._delay_table.texts)
        self._all_times = Layout(self._delay_table.names, layout.sizes * (1 + self._delay_count))

        constants = CONSTANTS.keys() - {*layout.names, *other_names}
        self._constant_let = _entries_in_terms_of(self._let, [*self._parameters, *constants])
        delays = self._delay_table.function(self._parameters, self._constant_let, other_names)
        self.delays = delays if self._delay_count else None
        """The delays as a function of the parameters alone, or None if there are none."""

    def frequencies(self) -> Function:
        """Return the angular frequencies of the forcing as a function of the parameters alone."""
        texts = list(self._declaration.forcing.values())
        labels = [f"model.forcing.{angle}" for angle in self._forcing]
        # A function of scalars cannot read the entries that hold vectors.
        let = self._constant_let if self._vectors else self._let
        # The inputs are in scope so that a use of one gets a better message than "unknown name".
        inputs = self._all_times.names + self._forcing
        function = text_function(texts, inputs, self._parameters, let, labels, compiled=False)
        return function.without_inputs("model.forcing")

    def mass(self) -> Function | None:
        """Return the function x ↦ M(p) x, or None if the model declares no mass."""
        if self._vectors is None or not self._vectors.mass:
            return None
        return self._vectors.mass_function(
            self._all_times, self._forcing, self._parameters, self._let
        )

    def function(
        self,
        source: str | Sequence[str] | Vectorized,
        where: str,
        outputs: int | None,
        compiled: bool = True,
        derivatives: SuppliedDerivatives = NO_DERIVATIVES,
    ) -> Function:
        """Return the function that some texts or a Python function define, or raise InputError.

        With n `outputs`, there is a text for each state, of that state's size. Otherwise each text
        is a scalar. None stands for as many outputs as there are texts, and for one in Python.
        """
        if callable(source):
            return self._python_function(source, where, outputs or 1, derivatives)
        texts = self._rewrite_delays(source, where, may_add=False)
        if outputs == self._layout.size:
            sizes = self._layout.sizes
        else:
            sizes = (1,) * (outputs or len(texts))
        if len(texts) != len(sizes):
            raise InputError(f"{where}: expected {len(sizes)} expressions, not {len(texts)}.")
        if self._vectors and (self._declaration.sizes or self._declaration.arrays):
            return self._vectors.function(
                texts, self._all_times, self._forcing, self._parameters, self._let, where, sizes
            )
        inputs = self._all_times.names + self._forcing
        return text_function(texts, inputs, self._parameters, self._let, where, compiled)

    def _collect_delays(self, kind: str) -> None:
        """Enter the delays of the equations and monitors, and refuse any that are not allowed."""
        sources: dict[str, str | Sequence[str] | Vectorized] = {
            "model.equations": self._declaration.equations
        }
        for name, monitor in self._declaration.monitors.items():
            sources[f"monitors.{name}"] = monitor
        for where, source in sources.items():
            if not callable(source):
                self._rewrite_delays(source, where, may_add=True)
        if self._delay_table.texts and kind == "map":
            raise InputError(
                "model.equations: a map has no delays. Add a state for each earlier iterate."
            )
        if self._delay_table.texts and self._declaration.integrals:
            raise InputError(
                "model.integrals: with delays, no function of the state is taken as conserved."
            )

    def _rewrite_delays(self, source: str | Sequence[str], where: str, may_add: bool) -> list[str]:
        """Return the texts with the name of an input in place of each delay(x, d)."""
        texts = declarations.texts(source, where)
        labels = declarations.entry_labels(where, len(texts))
        return [
            self._delay_table.rewrite(text, label, may_add)
            for text, label in zip(texts, labels, strict=True)
        ]

    def _python_function(
        self, source: Vectorized, where: str, outputs: int, derivatives: SuppliedDerivatives
    ) -> Function:
        """Wrap a user's function of scalar or vector states. With delays it takes the past too."""
        angles = len(self._forcing)
        has_vector_states = bool(self._declaration.sizes)
        if self._delay_count:
            if len(self._declaration.delays) < self._delay_count:
                raise InputError(f"{where}: a model with Python functions lists all its `delays`.")
            if derivatives.has_any():
                raise InputError(
                    f"{where}: with `delays`, derivatives come from differences. Leave them out."
                )
            require_signature(source, angles, where, past=True)
            states = len(self._layout.names)
            source = WithPast(source, states, is_single_vector=states == 1 and has_vector_states)
        if has_vector_states:
            # It imports Numba and SciPy's sparse matrices, which is slow.
            from torus.models.vectors.python import VectorPython

            return VectorPython(
                source, self._all_times, self._parameters, outputs, angles, derivatives, where
            )
        return PythonFunction(
            source, self._all_times.size, self._parameters, outputs, angles, derivatives, where
        )


def _entries_in_terms_of(let: Mapping[str, str], names: Collection[str]) -> dict[str, str]:
    """Return the `let` entries that depend on these names alone, directly or through others."""
    entries: dict[str, str] = {}
    for name, text in let.items():
        if names_in(text, f"model.let.{name}") <= {*names, *entries}:
            entries[name] = text
    return entries
