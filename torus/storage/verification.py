"""The check that Python code which is supplied for a stored point is the code that made it.

Python functions cannot be compared, but their values can: the stored point must still solve the
equations, and its monitors must still have their stored values.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.vectors import largest_entries

from torus.discretization.equations import Evaluation
from torus.models.function import Values
from torus.problems.relations import Quantities
from torus.problems.sizes import typical_change
from torus.problems.stages import Stages
from torus.problems.system import StagedSystem
from torus.storage.code import AbsentCode, Code, is_text_model

# The same code leaves a residual of the same order as the stored one: at most this many times it.
RESIDUAL_GROWTH = 10
# To that is added this share of the terms' sizes, since another machine rounds otherwise.
ROUNDING_SHARE = 1e-10


def needs_verification(stored: Mapping[str, Any], code: Code) -> bool:
    """Return whether `code` must be exact, and has parts that the description may not vouch for."""
    # The first release stored only the values of segments, as the field "other".
    if not code.exact or stored["field"] == "other":
        return False
    # The forcing's stages follow from the model, so only the others can be the user's code.
    has_added_stages = any(not name.startswith("forcing.") for name in code.relations)
    has_model = code.model is not None or code.segments is not None
    is_text = "model" in stored and is_text_model(stored["model"])
    return has_added_stages or (has_model and not is_text)


def require_still_solved(
    path: Path, system: StagedSystem, x: Array, values: Values, stored_residual: float
) -> None:
    """Raise InputError unless the point stored at `path` solves the system. Collective.

    It has the states x (L, n) and these values, and left `stored_residual` when it was computed.
    """
    evaluation = None
    with np.errstate(all="ignore"):
        if system.equations is not None:
            evaluation = system.equations.evaluate(x, values, free=())
            residuals = system.ranks.max(largest_entries(evaluation.residual))
            term_sizes = np.maximum(evaluation.scale, evaluation.magnitude)
            allowed = RESIDUAL_GROWTH * stored_residual + ROUNDING_SHARE * term_sizes
            if not (residuals <= allowed).all():
                raise _wrong_code(
                    path,
                    f"it leaves a residual of {residuals.max():.1e} "
                    f"in place of {stored_residual:.1e}",
                )
        _require_same_scalars(path, system.stages, evaluation, values, stored_residual)


def _require_same_scalars(
    path: Path,
    stages: Stages,
    evaluation: Evaluation | None,
    values: Values,
    stored_residual: float,
) -> None:
    """Raise InputError unless the zero functions vanish and the monitors have their `values`.

    Those whose code is absent are passed over, and so are the equations of a locus.
    """
    variables = {name: values[name] for name in stages.variables}
    variable_sizes = {name: abs(value) for name, value in variables.items()}
    quantities = Quantities(variables, evaluation, stages.relations)
    for name in (*stages.zeros, *stages.monitors):
        if name.startswith("locus."):
            continue
        with suppress(AbsentCode):
            computed = quantities.value(name)
            expected = values.get(name, 0.0)  # A zero function has no stored value.
            size = abs(expected) + typical_change(quantities.gradient(name), variable_sizes)
            if abs(computed - expected) > RESIDUAL_GROWTH * stored_residual + ROUNDING_SHARE * size:
                raise _wrong_code(path, f"'{name}' is {computed:.10g} in place of {expected:.10g}")


def _wrong_code(path: Path, evidence: str) -> InputError:
    return InputError(
        f"This is not the model that made the run: {evidence} at {path}. Use the model's code and "
        "stages as they were then."
    )
