"""A model's arguments, checked and brought into the one form that is stored."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torus_solvers.errors import InputError

from torus.models import declarations, typed
from torus.models.expressions.values import constant
from torus.models.scope import vocabulary
from torus.models.vectors.layout import Layout

if TYPE_CHECKING:
    from torus.models.vectors.vocabulary import Vocabulary

# The arguments that may hold SymPy's objects.
SYMBOLIC: tuple[str, ...] = ("state", "equations", "parameters", "let", "angles", "forcing")
SYMBOLIC += ("monitors", "integrals", "sizes", "mass", "delays")
DERIVATIVES = ("jacobian", "parameter_jacobian", "pattern")
ARGUMENTS = (*SYMBOLIC, *DERIVATIVES, "arrays")


def checked(
    kind: str, arguments: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, float], Layout, "Vocabulary | None"]:
    """The arguments without the parameters, then those, and where the states lie."""
    given = {k: typed.from_sympy(x) if k in SYMBOLIC else x for k, x in arguments.items()}
    state, equations = typed.in_order(given["state"], given["equations"])
    state = declarations.states(state)
    values = declarations.table(given.pop("parameters"), "parameters", constant)
    let, forcing = (
        declarations.table(given[k], f"model.{k}", declarations.text) for k in ("let", "forcing")
    )
    monitors = declarations.table(given["monitors"], "monitors", declarations.text_or_function)
    integrals = declarations.table(
        given["integrals"], "model.integrals", declarations.text_or_function
    )
    vectors = vocabulary(kind, state, given["sizes"], given["arrays"], given["mass"])
    layout = vectors.layout if vectors else Layout(state, (1,) * len(state))
    declarations.require_distinct(state, values, let, forcing, monitors, given["arrays"], integrals)
    periods = declarations.periods(given["angles"], state)
    if not callable(equations):
        equations = declarations.equations(equations, state)
        if any(given[name] is not None for name in DERIVATIVES):
            raise InputError("Equations in text have exact derivatives. Leave `jacobian` out.")
        names = [*state, *values, *let, *given["arrays"]]
        timed = any(re.search(r"\bt\b", text) for text in (*equations, *let.values()))
        if kind == "flow" and timed and not forcing and typed.TIME not in names:
            tables = {
                "model.equations": dict(zip(state, equations, strict=True)),
                "model.let": let,
                "monitors": monitors,
            }
            forcing = typed.with_angles(tables, names)
            equations = tuple(tables["model.equations"].values())
            let = tables["model.let"]
            monitors = tables["monitors"]
    if given["pattern"] is not None and layout.size == len(state):
        raise InputError("A `pattern` is for states that are vectors. Give their `sizes`.")
    given |= {
        "state": state,
        "equations": equations,
        "let": let,
        "angles": {s: float(t) for s, t in zip(state, periods, strict=True) if t},
        "forcing": forcing,
        "monitors": monitors,
        "integrals": integrals,
        "sizes": {s: k for s, k in zip(state, layout.sizes, strict=True) if k > 1},
        "arrays": vectors.arrays if vectors else {},
        "mass": vectors.mass if vectors else {},
        "delays": declarations.texts(given["delays"], "delays"),
    }
    return given, values, layout, vectors
