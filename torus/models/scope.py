"""The names that a model's functions may use, and the making of those from text or Python."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torus_solvers.errors import InputError

from torus.models import declarations
from torus.models.delays import Delays, WithPast
from torus.models.expressions.operations import CONSTANTS
from torus.models.expressions.values import names_in
from torus.models.function import Function
from torus.models.python import Vectorized, python_function, require_signature
from torus.models.text import text_function
from torus.models.vectors.layout import Layout

if TYPE_CHECKING:
    from torus.models.vectors.vocabulary import Vocabulary


class Scope:
    """`given` has a model's checked arguments. Its functions take `inputs`, and then the angles."""

    def __init__(
        self,
        kind: str,
        given: Mapping[str, Any],
        parameters: Mapping[str, float],
        layout: Layout,
        vectors: "Vocabulary | None",
    ) -> None:
        self._given, self._parameters, self._layout = given, list(parameters), layout
        self._vectors, self._forcing = vectors, tuple(given["forcing"])
        taken = [*parameters, *given["let"], *self._forcing, *given["arrays"]]
        self._delays = delays = Delays(layout.names, taken, given["delays"])
        self._let = {k: delays.rewritten(x, f"model.let.{k}") for k, x in given["let"].items()}
        sources = {f"monitors.{name}": source for name, source in given["monitors"].items()}
        for where, source in ({"model.equations": given["equations"]} | sources).items():
            self._texts(source, where, True)
        self.delay_count = len(delays.texts)
        if self.delay_count and kind == "map":
            raise InputError(
                "model.equations: a map has no delays. Add a state for each earlier iterate."
            )
        if self.delay_count and given["integrals"]:
            raise InputError(
                "model.integrals: with delays, no function of the state is taken as conserved."
            )
        self.inputs = Layout(delays.names, layout.sizes * (1 + self.delay_count))
        others = [*self._forcing, *self._let, *given["arrays"]]
        constants = CONSTANTS.keys() - {*layout.names, *others}
        self._scalars = _scalar_entries(self._let, [*parameters, *constants])
        self.delays = delays.function(parameters, self._scalars, others)

    def _texts(self, source: Any, where: str, may_add: bool = False) -> list[str]:
        texts = () if callable(source) else declarations.texts(source, where)
        places = declarations.places(where, len(texts))
        return [self._delays.rewritten(*pair, may_add) for pair in zip(texts, places, strict=True)]

    def frequencies(self) -> Function:
        texts = list(self._given["forcing"].values())
        places = [f"model.forcing.{k}" for k in self._forcing]
        let = self._scalars if self._vectors else self._let
        inputs = self.inputs.names + self._forcing
        found = text_function(texts, inputs, self._parameters, let, places, compiled=False)
        return found.without_inputs("model.forcing")

    def mass(self) -> Function | None:
        if not (self._vectors and self._vectors.mass):
            return None
        return self._vectors.mass_function(self.inputs, self._forcing, self._parameters, self._let)

    def function(
        self,
        source: str | Sequence[str] | Vectorized,
        where: str,
        outputs: int | None,
        compiled: bool,
        derivatives: tuple[Any, Any, Any] = (None, None, None),
    ) -> Function:
        """`derivatives` are a Python function's `jacobian`, `parameter_jacobian` and `pattern`."""
        layout, names = self._layout, self._parameters
        if callable(source):
            return self._python(source, where, outputs or 1, derivatives)
        texts = self._texts(source, where)
        sizes = layout.sizes if outputs == layout.size else (1,) * (outputs or len(texts))
        if len(texts) != len(sizes):
            raise InputError(f"{where}: expected {len(sizes)} expressions, not {len(texts)}.")
        if self._vectors and (self._given["sizes"] or self._given["arrays"]):
            return self._vectors.function(
                texts, self.inputs, self._forcing, names, self._let, where, sizes
            )
        return text_function(
            texts, self.inputs.names + self._forcing, names, self._let, where, compiled
        )

    def _python(
        self, source: Vectorized, where: str, outputs: int, derivatives: tuple[Any, Any, Any]
    ) -> Function:
        angles, states, names = len(self._forcing), len(self._layout.names), self._parameters
        if self.delay_count:
            if not self._given["delays"] or len(self._given["delays"]) < self.delay_count:
                raise InputError(f"{where}: a model with Python functions lists all its `delays`.")
            if any(one is not None for one in derivatives):
                raise InputError(
                    f"{where}: with `delays`, derivatives come from differences. Leave them out."
                )
            require_signature(source, angles, where, past=True)
            source = WithPast(source, states, states == 1 and bool(self._given["sizes"]))
        if self._given["sizes"]:
            from torus.models.vectors.python import VectorPython

            return VectorPython(source, self.inputs, names, outputs, angles, where, *derivatives)
        supplied = {"jacobian": derivatives[0], "parameter_jacobian": derivatives[1]}
        return python_function(
            source, self.inputs.size, names, outputs, angles=angles, where=where, **supplied
        )


def vocabulary(kind: str, state: tuple[str, ...], *tables: Any) -> "Vocabulary | None":
    if all(isinstance(table, Mapping) and not table for table in tables):
        return None
    # It imports SciPy's sparse matrices, which is slow.
    from torus.models.vectors.vocabulary import Vocabulary

    found = Vocabulary(state, *tables)
    if kind == "map" and found.mass:
        raise InputError("model.mass: a map has no derivative for a mass to multiply.")
    return found


def _scalar_entries(let: Mapping[str, str], scalars: Collection[str]) -> dict[str, str]:
    """Those that depend on these names alone."""
    found: dict[str, str] = {}
    for name, text in let.items():
        if names_in(text, f"model.let.{name}") <= {*scalars, *found}:
            found[name] = text
    return found
