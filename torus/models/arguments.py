"""A model's arguments, checked and brought into the one form that is stored.

That form is itself a valid set of arguments, so a model can be built again from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from torus_solvers.errors import InputError

from torus.models import declarations, tones
from torus.models.callbacks import SuppliedDerivatives, Vectorized
from torus.models.expressions.values import constant
from torus.models.symbolic import from_sympy
from torus.models.vectors.layout import Layout

if TYPE_CHECKING:
    from torus.models.vectors.vocabulary import Vocabulary


@dataclass(frozen=True)
class ModelDeclaration:
    """What a user declared, in plain texts, numbers and arrays. `Model` explains the fields."""

    state: tuple[str, ...]
    equations: tuple[str, ...] | Vectorized
    parameters: dict[str, float]
    let: Mapping[str, str]
    angles: dict[str, float]
    forcing: dict[str, str]
    monitors: Mapping[str, str | Vectorized]
    integrals: dict[str, str | Vectorized]
    sizes: dict[str, int]
    """Of the states that have more than one component."""
    arrays: dict[str, Any]
    mass: dict[str, str]
    delays: tuple[str, ...]
    """Those that were listed. The texts may use more."""
    derivatives: SuppliedDerivatives

    def as_arguments(self) -> dict[str, Any]:
        """Return the keyword arguments from which a model's constructor makes this again."""
        arguments = dict(vars(self))
        del arguments["derivatives"]
        return arguments | self.derivatives._asdict()


class CheckedArguments(NamedTuple):
    """A declaration, with the place of each state among the components.

    `vectors` holds its sizes, constant arrays and masses, or is None if it declares none of them.
    """

    declaration: ModelDeclaration
    layout: Layout
    vectors: "Vocabulary | None"


def check_arguments(
    kind: str, symbolic: dict[str, Any], arrays: Any, derivatives: SuppliedDerivatives
) -> CheckedArguments:
    """Check the arguments of a "map" or a "flow", and raise InputError for the first mistake.

    `symbolic` has, by name, all those that may hold SymPy's objects. What the expressions say is
    checked later, when the model's functions are made.
    """
    raw = {name: from_sympy(value) for name, value in symbolic.items()}
    state, equations = declarations.order_equations(raw["state"], raw["equations"])
    state = declarations.states(state)
    parameters = declarations.table(raw["parameters"], "parameters", constant)
    let = declarations.table(raw["let"], "model.let", declarations.text)
    forcing = declarations.table(raw["forcing"], "model.forcing", declarations.text)
    monitors = declarations.table(raw["monitors"], "monitors", declarations.text_or_function)
    integrals = declarations.table(
        raw["integrals"], "model.integrals", declarations.text_or_function
    )
    vectors = _vocabulary(kind, state, raw["sizes"], arrays, raw["mass"])
    layout = vectors.layout if vectors else Layout(state, (1,) * len(state))
    declarations.require_distinct_symbols(state, forcing, parameters, arrays, let)
    declarations.require_distinct_columns(parameters, monitors, integrals)
    angles = declarations.angle_periods(raw["angles"], state)
    if not callable(equations):
        equations = declarations.equation_texts(equations, state)
        if derivatives.has_any():
            raise InputError("Equations in text have exact derivatives. Leave `jacobian` out.")
    if derivatives.pattern is not None and layout.size == len(state):
        raise InputError("A `pattern` is for states that are vectors. Give their `sizes`.")

    declaration = ModelDeclaration(
        state=state,
        equations=equations,
        parameters=parameters,
        let=let,
        angles=angles,
        forcing=forcing,
        monitors=monitors,
        integrals=integrals,
        sizes={name: size for name, size in zip(state, layout.sizes, strict=True) if size > 1},
        arrays=vectors.arrays if vectors else {},
        mass=vectors.mass if vectors else {},
        delays=declarations.texts(raw["delays"], "delays"),
        derivatives=derivatives,
    )
    if kind == "flow" and not forcing:
        declaration = _with_angles_for_time(declaration)
    return CheckedArguments(declaration, layout, vectors)


def _vocabulary(
    kind: str, state: tuple[str, ...], sizes: Any, arrays: Any, mass: Any
) -> "Vocabulary | None":
    """Return the vocabulary of a model with sizes, arrays or a mass, and None for any other."""
    if all(isinstance(table, Mapping) and not table for table in (sizes, arrays, mass)):
        return None
    # It imports SciPy's sparse matrices, which is slow.
    from torus.models.vectors.vocabulary import Vocabulary

    vocabulary = Vocabulary(state, sizes, arrays, mass)
    if kind == "map" and vocabulary.mass:
        raise InputError("model.mass: a map has no derivative for a mass to multiply.")
    return vocabulary


def _with_angles_for_time(declaration: ModelDeclaration) -> ModelDeclaration:
    """Return the declaration with forcing angles in place of the time t.

    It is returned as it is unless its equations are texts, and they or its `let` entries use t. So
    is one that declares something called t.
    """
    equations = declaration.equations
    names = [*declaration.state, *declaration.parameters, *declaration.let, *declaration.arrays]
    if callable(equations) or tones.TIME in names:
        return declaration
    if not any(map(tones.mentions_time, (*equations, *declaration.let.values()))):
        return declaration
    tables: tones.Tables = {
        "model.equations": dict(zip(declaration.state, equations, strict=True)),
        "model.let": declaration.let,
        "monitors": declaration.monitors,
    }
    tables, forcing = tones.replace_time(tables, names)
    return replace(
        declaration,
        equations=tuple(tables["model.equations"].values()),
        let=tables["model.let"],
        monitors=tables["monitors"],
        forcing=forcing,
    )
