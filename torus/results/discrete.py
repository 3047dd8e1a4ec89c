"""The unknowns of a solution on their mesh, and all that is derived from them."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.values import Value

from torus.bifurcations.catalogue import violation
from torus.discretization.equations import DiscreteEquations, Evaluation, Sideways
from torus.discretization.interface import MeshSolution
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.interpolant import Interpolant, Parameterization
from torus.invariants.unfolding import PREFIX
from torus.models.function import Values
from torus.problems.adjoint import Sensitivities, sensitivities
from torus.problems.system import StagedLinearization, StagedSystem
from torus.stability.diagnosis import spectrum_of
from torus.stability.hyperbolicity import Stability
from torus.stability.reduced.responses import stability_of
from torus.stability.spectrum import Spectrum
from torus.stepping.step_errors import jump_warning

# The relative drift in a return, for a relative change of a parameter.
SPOILS = 1e-4
AT_BRANCH_POINT = "two branches cross here"
NO_EXPONENTS = (
    "The exponents are left out: they overflow, or the algebraic equations do not determine the "
    "states that have no mass."
)


def stability_at(point: Evaluation | None, method: Method, estimate: float) -> Stability | None:
    if point is None or point.cocycle is None:
        return None
    invalid = violation(point)
    return stability_of(point.cocycle, method, estimate, invalid[1].reason if invalid else None)


@dataclass(frozen=True, eq=False)
class DiscreteSolution(Value):
    """What storage, figures and restarts read. It is no part of the public interface."""

    system: StagedSystem
    x: Array
    values: Values
    estimate: float
    """The relative error."""
    warnings: tuple[str, ...]
    sideways: Sideways | None = None

    @property
    def equations(self) -> DiscreteEquations:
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
        return self.equations.function(self.x, self.values)

    @property
    def parameterization(self) -> Parameterization:
        """The `function`, where it is known to be that of an invariant object."""
        return cast(Parameterization, self.function)

    @cached_property
    def stability(self) -> Stability:
        found = stability_at(
            self.equations.evaluate(self.x, self.values, ()), self.system.method, self.estimate
        )
        if found is None and self.equations.phases is not None:
            raise NumericalError(NO_EXPONENTS, "singular")
        if found is None:
            raise InputError("Only a fixed point, a curve, an orbit or a torus has a spectrum.")
        return found

    @property
    def is_periodic(self) -> bool:
        equations = self.system.equations
        return equations is not None and equations.phases is not None and not self.stability.rotates

    @cached_property
    def spectrum(self) -> Spectrum:
        # A copy, which has no caches, so that the two do not hold each other in memory.
        return replace(spectrum_of(self.stability, self.warnings), _solution=replace(self))

    def linearization(self) -> StagedLinearization:
        return self.system.linearize(self.system.vector(self.x, self.values))

    def sensitivities(
        self,
        point: StagedLinearization,
        of: Sequence[str],
        held: Sequence[str],
        direct: bool = False,
        stability: Stability | None = None,
    ) -> Sensitivities:
        """`point` is the linearization here, which may already have its factors."""
        system, evaluation, reason = copy(self.system), point.evaluation, None
        system.stages = stages = replace(system.stages, held=tuple(held), followed=())
        if found := violation(evaluation):
            reason = found[1].reason
        elif stability := stability or stability_at(evaluation, system.method, self.estimate):
            reason = stability.why_degenerate(stages.unknowns, stages.locus is not None)
        # The warnings are the one record of this that every stored point has.
        rough = [name for name in stages.monitors if jump_warning(name) in self.warnings]
        reason = reason or (AT_BRANCH_POINT if self.sideways else None)
        drifts = [
            name for name in stages.unknowns if name.startswith(PREFIX) and name not in of and of
        ]
        slopes = sensitivities(system, point, [*of, *drifts], rough, reason, direct)
        slopes = _conserving(slopes, drifts, self.values) if drifts else slopes
        if stability and stability.cocycle.why_degenerate and stages.locus:
            return replace(slopes, held=tuple(name for name in slopes.held if name != "rho"))
        return slopes

    def weight(self, of: str, slopes: Mapping[str, float], average: str) -> float:
        """With what factor an average enters the Lagrangian of `of`, which drives λ_de."""
        if not any(average in relation.reads for relation in self.system.stages.relations.values()):
            return float(average == of) - slopes.get(average, 0.0)
        quantities = self.linearization().quantities
        through = sum(slope * quantities.slope(name, average) for name, slope in slopes.items())
        return quantities.slope(of, average) - through


def _conserving(found: Sensitivities, drifts: Sequence[str], values: Values) -> Sensitivities:
    """Without the unfoldings, and with NaN for what would make one grow, as a damping of 0 does."""
    spoilt = {
        k
        for k in found.held
        for name in drifts
        if abs(found.table[name][k]) * (abs(values[k]) or 1.0) > SPOILS
    }
    table = {
        of: {k: np.nan if k in spoilt else x for k, x in by.items()}
        for of, by in found.table.items()
        if of not in drifts
    }
    return replace(
        found, table=table, links={k: a for k, a in found.links.items() if k not in drifts}
    )
