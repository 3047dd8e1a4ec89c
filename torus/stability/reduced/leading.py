"""From the variational equation of a large model to the cocycle of its leading directions."""

from torus.stability.cocycles.base import Cocycle
from torus.stability.reduced.equilibrium import EquilibriumRefinement
from torus.stability.reduced.floquet import FloquetRefinement
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.rotation_vector import RotationVectorRefinement


def leading_cocycle(equation: VariationalEquation, exponents: int | None) -> Cocycle:
    """Return a cocycle that resolves so many leading exponents, or the usual number. Collective.

    Raises NumericalError if the algebraic equations do not determine their states.
    """
    if equation.invariant.kind == "equilibrium":
        return EquilibriumRefinement(equation, exponents).cocycle()
    if equation.invariant.has_rotation_vector:
        return RotationVectorRefinement(equation, exponents).cocycle()
    return FloquetRefinement(equation, exponents).cocycle()
