"""The unknowns of a solution on their mesh, and what is derived from them on demand.

That is the interpolant, the stability analysis, and the sensitivities. Whatever evaluates the
equations is collective.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.pickling import PickledWithoutCaches

from torus.bifurcations.catalogue import first_violation
from torus.discretization.equations import DiscreteEquations, Evaluation, TransverseNullVector
from torus.discretization.interface import MeshSolution
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.interpolant import Interpolant, Parameterization
from torus.invariants.unfolding import UNFOLDING_PREFIX
from torus.models.function import Values
from torus.problems.adjoint import Sensitivities, sensitivities
from torus.problems.system import StagedLinearization, StagedSystem
from torus.stability.diagnosis import spectrum_of
from torus.stability.hyperbolicity import Stability
from torus.stability.reduced.responses import stability_of
from torus.stability.spectrum import Spectrum
from torus.stepping.step_errors import jump_warning

# An unfolding variable is the relative drift in a return, and stays zero while the model conserves.
# A slope above this, by a relative change of a parameter, is taken as more than numerical error.
LARGEST_DRIFT_SLOPE = 1e-4
AT_BRANCH_POINT = "two branches cross here"
NO_EXPONENTS = (
    "The exponents are left out: they overflow, or the algebraic equations do not determine the "
    "states that have no mass."
)


def stability_at(
    evaluation: Evaluation | None, method: Method, estimate: float
) -> Stability | None:
    """Return the stability analysis of a solution with the relative error `estimate`.

    Returns None if the solution has no cocycle. Collective.
    """
    if evaluation is None or evaluation.cocycle is None:
        return None
    return stability_of(evaluation.cocycle, method, estimate, _why_invalid(evaluation))


def _why_invalid(evaluation: Evaluation | None) -> str | None:
    """Return why a solution is no true motion, or is at the border of those, as at grazing."""
    violated = first_violation(evaluation)
    if violated is None:
        return None
    _, violation = violated
    return violation.reason


@dataclass(frozen=True, eq=False)
class DiscreteSolution(PickledWithoutCaches):
    """What storage, figures and restarts read of a solution. It is not public."""

    system: StagedSystem
    x: Array
    """The states (L, n) at this rank's mesh points."""
    values: Values
    """The values of the variables and the monitors."""
    estimate: float
    """The estimate of the relative error."""
    warnings: tuple[str, ...]
    sideways: TransverseNullVector | None = None
    """At a branch point, the null vector that leads to the other branch."""

    @property
    def equations(self) -> DiscreteEquations:
        """The equations on the mesh. Raises InputError if there are only scalar ones."""
        if self.system.equations is None:
            raise InputError(
                "Only the values and sensitivities of this problem are known: it has no function "
                "of time or angle, or was stored without it. If so, solve it again."
            )
        return self.system.equations

    @property
    def on_mesh(self) -> MeshSolution:
        """The solution with its equations, where it is known to be an invariant object."""
        return MeshSolution(cast(InvarianceEquations, self.equations), self.x, self.values)

    @cached_property
    def function(self) -> Interpolant:
        """The solution between the mesh points."""
        return self.equations.function(self.x, self.values)

    @property
    def parameterization(self) -> Parameterization:
        """The `function`, where it is known to be that of an invariant object."""
        return cast(Parameterization, self.function)

    @cached_property
    def stability(self) -> Stability:
        """The analysis of the linearized dynamics.

        Raises InputError if the solution is no invariant set, and NumericalError if it is one but
        has no cocycle.
        """
        evaluation = self.equations.evaluate(self.x, self.values, free=())
        stability = stability_at(evaluation, self.system.method, self.estimate)
        if stability is not None:
            return stability
        if self.equations.has_exponents:
            raise NumericalError(NO_EXPONENTS, "singular")
        if self.equations.phases is not None:
            raise InputError(
                "This was solved with exponents = 0, and so has no stability analysis."
            )
        raise InputError("Only a fixed point, a curve, an orbit or a torus has a spectrum.")

    @property
    def is_periodic(self) -> bool:
        """Whether it is an invariant set without a rotation, as an orbit or a fixed point is."""
        equations = self.system.equations
        return equations is not None and equations.has_exponents and not self.stability.rotates

    @cached_property
    def spectrum(self) -> Spectrum:
        """The full diagnosis of the linearized dynamics."""
        spectrum = spectrum_of(self.stability, self.warnings)
        # It gets a copy, which has no caches, so that the two do not hold each other in memory.
        return replace(spectrum, _solution=replace(self))

    def linearization(self) -> StagedLinearization:
        """Linearize the whole system at this solution."""
        return self.system.linearize(self.system.vector(self.x, self.values))

    def sensitivities(
        self,
        linearization: StagedLinearization,
        of: Sequence[str],
        held: Sequence[str],
        direct: bool = False,
        stability: Stability | None = None,
    ) -> Sensitivities:
        """Return the derivatives of the quantities `of` by those that are `held`.

        `linearization` is that at this solution, and may already have its factors. `stability`
        saves work if it is at hand. With `direct`, forward differentiation replaces the adjoint.
        All derivatives are undefined at a point that is invalid, degenerate or a branch point.
        """
        stages = replace(self.system.stages, held=tuple(held), followed=())
        system = copy(self.system)
        system.stages = stages

        why_undefined = _why_invalid(linearization.evaluation)
        if why_undefined is None:
            if stability is None:
                stability = stability_at(linearization.evaluation, system.method, self.estimate)
            if stability is not None:
                why_undefined = stability.why_degenerate(stages.unknowns, stages.locus is not None)
        if not why_undefined:
            why_undefined = AT_BRANCH_POINT if self.sideways else None

        # The warnings are the one record of a jumping integrand that every stored point has.
        jumping = [name for name in stages.monitors if jump_warning(name) in self.warnings]
        # The unfolding variables are differentiated too, to see which parameters make them grow.
        drifts = []
        if of:
            drifts = [
                name
                for name in stages.unknowns
                if name.startswith(UNFOLDING_PREFIX) and name not in of
            ]
        slopes = sensitivities(
            system, linearization, [*of, *drifts], jumping, why_undefined, direct
        )
        if drifts:
            slopes = _keep_conservative(slopes, drifts, self.values)
        is_locked = stability is not None and bool(stability.cocycle.why_degenerate)
        if is_locked and stages.locus:
            # On the locus of a locked orbit ρ is a fraction, and cannot be changed a little.
            return replace(slopes, held=tuple(name for name in slopes.held if name != "rho"))
        return slopes

    def weight_of_average(self, of: str, slopes: Mapping[str, float], average: str) -> float:
        """Return the factor with which an average enters the Lagrangian of the quantity `of`.

        The average's integrand drives the adjoint function of the differential equation with this
        weight. `slopes` are the sensitivities of `of`, which are the negatives of the Lagrange
        multipliers.
        """
        relations = self.system.stages.relations.values()
        if not any(average in relation.reads for relation in relations):
            direct_slope = 1.0 if average == of else 0.0
            return direct_slope - slopes.get(average, 0.0)
        quantities = self.linearization().quantities
        through_constraints = sum(
            slope * quantities.slope(name, average) for name, slope in slopes.items()
        )
        return quantities.slope(of, average) - through_constraints


def _keep_conservative(
    slopes: Sensitivities, drifts: Sequence[str], values: Values
) -> Sensitivities:
    """Put NaN for each parameter whose change would end a conservation law, as a damping of 0.

    Such a parameter makes one of the unfolding variables `drifts` grow. Their own sensitivities
    are then left out.
    """
    spoiling = set()
    for parameter in slopes.held:
        size = abs(values[parameter]) or 1.0
        if any(abs(slopes.table[name][parameter]) * size > LARGEST_DRIFT_SLOPE for name in drifts):
            spoiling.add(parameter)
    table = {
        of: {by: np.nan if by in spoiling else slope for by, slope in row.items()}
        for of, row in slopes.table.items()
        if of not in drifts
    }
    adjoints = {of: adjoint for of, adjoint in slopes.links.items() if of not in drifts}
    return replace(slopes, table=table, links=adjoints)
