"""From the variational equation of a large model to the cocycle of its leading directions."""

from torus.stability.cocycles.base import Cocycle
from torus.stability.reduced.equilibrium import equilibrium_cocycle
from torus.stability.reduced.floquet import floquet_cocycle
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.rotation_vector import RotationVectorTrials
from torus.stability.reduced.trials import ChainTrials


def leading_cocycle(equation: VariationalEquation, exponents: int | None) -> Cocycle:
    """Return a cocycle that resolves so many leading exponents, or the usual number. Collective.

    Raises NumericalError if the algebraic equations do not determine their states.
    """
    if equation.invariant.kind == "equilibrium":
        return equilibrium_cocycle(equation, exponents)
    if equation.invariant.has_rotation_vector:
        return floquet_cocycle(RotationVectorTrials(equation, exponents))
    return floquet_cocycle(ChainTrials(equation, exponents))
