"""What to tell a user whose guess led to no solution."""

from contextlib import suppress

import numpy as np
from torus_solvers.errors import NumericalError

from torus.bifurcations.multipliers import transversal_logs
from torus.discretization.equations import Start
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.resonances import nearest_resonance
from torus.problems.stages import Stages

ADVICE_BY_CAUSE = {
    "singular": "Check that each free parameter affects the solution, and that the start is not at "
    "a bifurcation or in a family of solutions.",
    "not finite": "Check the equations and parameters there, or start closer to the solution.",
    "resolution": "Allow a finer mesh or a larger tolerance, or start at a smoother solution.",
    "resonance": "",
    "not conserved": "Check the equations and model.integrals.",
}
GENERAL_ADVICE = (
    "Start from a better guess or from a simulation, or at parameters where the solution is "
    "known, and continue from there."
)
UNDECLARED_INTEGRAL = (
    "The solutions seem to come in a family, as they do if the model conserves a quantity such as "
    "an energy or a total. If so, name each in model.integrals."
)
# These causes explain a failure well enough, so no family of solutions is looked for.
DEFINITE_CAUSES = ("resolution", "resonance", "not conserved")
# A multiplier μ with |log μ| below this counts as 1. It is loose, since a guess is no solution.
NEUTRAL_LOG = 1e-4


def advice_on_failure(cause: str, start: Start, stages: Stages) -> str:
    """Return advice, which may be empty, on a failure with this cause from `start`. Collective."""
    if cause not in DEFINITE_CAUSES and _seems_in_family(start, stages):
        advice = UNDECLARED_INTEGRAL
    else:
        advice = ADVICE_BY_CAUSE.get(cause, GENERAL_ADVICE)
    rho = np.array([value for name, value in stages.values.items() if name.startswith("rho.")])
    resonance = nearest_resonance(rho) if len(rho) else None
    if resonance:
        advice += f" The rotation vector is near {resonance}, and the motion may be locked."
    return advice


def _seems_in_family(start: Start, stages: Stages) -> bool:
    """Return whether an integral that was not declared would explain a failure from this start.

    There are two signs of one: an orbit with a free phase and no declared integral, in a flow that
    preserves a volume or a symplectic form; and a nontrivial multiplier 1.
    """
    equations = start.equations
    if not isinstance(equations, InvarianceEquations):
        return False
    invariant = equations.invariant
    if invariant.rotates or stages.locus:
        return False
    is_born_in_declared_family = start.departure is not None and bool(invariant.unfolded)
    if is_born_in_declared_family:
        return False
    with suppress(NumericalError), np.errstate(all="ignore"):
        values = {name: stages.values[name] for name in stages.variables}
        evaluation = equations.evaluate(start.x, values, free=())
        is_plain_orbit = "tau" in invariant.phases and not invariant.unfolded
        if is_plain_orbit and evaluation.cocycle and evaluation.cocycle.preserved:
            return True
        return bool(np.abs(transversal_logs(evaluation)).min(initial=1.0) < NEUTRAL_LOG)
    return False
