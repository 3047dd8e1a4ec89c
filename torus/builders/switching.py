"""A computed point as the start of a new problem.

The new problem may go on along the point's own branch, follow the locus of its bifurcation, or
*switch* to what is born there. That is the other branch at a branch point, the doubled object at a
period doubling, or an object with one more angle at a Hopf or Neimark–Sacker point.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from torus_solvers.errors import InputError

from torus.bifurcations.bifurcation import Birth, Parent
from torus.bifurcations.branch_point import OtherBranch
from torus.bifurcations.hopf import BornOrbit
from torus.bifurcations.neimark_sacker import BornTorus
from torus.bifurcations.period_doubling import BornDoubled
from torus.builders.starting import Beginning
from torus.discretization.interface import Discretization
from torus.invariants.guess import Guess, guess_from_solution
from torus.invariants.kinds import with_article
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.models.model import Model
from torus.results.branch import Branch
from torus.results.solution import Solution

# For a parent and its child with one more angle, the type of the point where the child is born.
BIRTHS: dict[tuple[str | None, str], str] = {
    ("equilibrium", "orbit"): "hopf",
    ("fixed-point", "curve"): "neimark-sacker",
    ("orbit", "torus"): "neimark-sacker",
}
# The types of point at which another object of the same kind branches off.
SAME_KIND_BIRTHS = ("branch-point", "period-doubling")
# A Lyapunov exponent below this may be a zero with its numerical error.
NEUTRAL_EXPONENT = 1e-6


# Choosing the point.


def chosen_point(start: Branch | Solution, object: str, point_type: str | None) -> Solution:
    """Return the point from which a problem for an `object` sets out, as `chosen_step` picks it.

    A solution is its own point. Raises InputError if there is none of the type that is asked for.
    """
    if isinstance(start, Solution):
        if point_type not in (None, start.type):
            raise InputError(
                f"The start is point {start.step}, of the type '{start.type}' and not "
                f"'{point_type}'."
            )
        return start
    types = [row["point.type"] for row in start.rows]
    # A run on disk keeps the solutions of only some of its points.
    stored = getattr(start, "stored_steps", range(len(start)))
    branch_object = start[stored[-1]].object if stored else None
    try:
        neutral = may_be_elliptic(start.rows)
        step = chosen_step(types, stored, (branch_object, object), point_type, neutral)
        return cast(Solution, start[step])
    except InputError as error:
        raise InputError(f"The branch cannot be the start: {error}") from None


def chosen_step(
    types: Sequence[str],
    stored: Sequence[int],
    objects: tuple[str | None, str],
    point_type: str | None,
    neutral: bool,
) -> int:
    """Return the number of the last stored point of a branch that can start a problem.

    `types` has the type of every point, and `stored` the numbers of those with a solution.
    `objects` are the branch's kind of object and the wanted one. The point must have the type
    `point_type`, which by default is the one at which the wanted object is born, if the two differ.
    `neutral` says that the last point may be elliptic, with a pair of multipliers that stays on the
    unit circle, so that it can serve where there is no such bifurcation. Raises InputError if no
    point will do.
    """
    branch_object, wanted_object = objects
    if point_type is None and branch_object != wanted_object:
        if objects not in BIRTHS:
            raise InputError(f"it holds no {wanted_object}, and nothing from which one is born.")
        if BIRTHS[objects] in types or not neutral:
            point_type = BIRTHS[objects]
    if point_type:
        candidates = [step for step in stored if types[step] == point_type]
    else:
        # The edge of a tongue is a locked orbit, and is taken only if nothing else is stored.
        candidates = [step for step in stored if types[step] != "tongue" or len(stored) == 1]
    if candidates:
        return max(candidates)
    lacking = f"no {point_type or 'stored'} point"
    if branch_object != wanted_object:
        lacking = f"no {wanted_object}, and {lacking}"
    known_types = ", ".join(sorted({*types} - {""})) or "none"
    raise InputError(f"it holds {lacking}. Its types are: {known_types}.")


def may_be_elliptic(rows: Sequence[Mapping[str, Any]]) -> bool:
    """Return whether the last row of a branch has at least two Lyapunov exponents near zero."""
    if not rows:
        return False
    exponents = [value for name, value in rows[-1].items() if name.startswith("lyapunov.")]
    return len([exponent for exponent in exponents if abs(exponent) < NEUTRAL_EXPONENT]) >= 2


# Starting from it.


def start_from_point(
    invariant: InvariantObject,
    discretization: Discretization,
    point: Solution,
    point_type: str | None,
    locus: str | None,
    rough: Values,
) -> tuple[InvariantObject, Beginning]:
    """Return the object with what it inherits from a point, and its start there. Collective.

    The start is a `Birth` if the object is of another kind than the point, or if `point_type`, the
    type that the user asked for, calls for a switch. Otherwise it is the point itself, or a guess
    made of it if the discretization differs. The `rough` frequencies choose among several critical
    modes. Raises InputError if the point cannot start this problem.
    """
    _require_same_phase_space(invariant, point)
    equations = point.discrete.on_mesh.equations
    earlier = equations.invariant
    _require_related_object(invariant, discretization, earlier)
    _require_suited_to_locus(invariant, point, locus)

    is_child = point.object != invariant.kind
    switches = is_child or (not locus and point_type in SAME_KIND_BIRTHS)
    # An equilibrium has no mesh, so any discretization can take over what is born from it.
    needs_same_discretization = locus or (switches and point.object != "equilibrium")
    has_same_discretization = discretization.made(equations)
    if needs_same_discretization and not has_same_discretization:
        raise InputError("What is born at a bifurcation, and its locus, need its discretization.")
    if switches:
        birth = _birth_at(point, is_child, point_type, rough)
        return replace(invariant, cycle=earlier.cycle * birth.cycle), birth
    invariant = replace(invariant, cycle=earlier.cycle, locked=earlier.locked)
    if has_same_discretization:
        return invariant, point
    return invariant, _as_guess(point, invariant.model)


def _require_same_phase_space(invariant: InvariantObject, point: Solution) -> None:
    """Refuse a point that is neither this object nor its parent, or has other states or forcing."""
    if point.object is None or point.segments:
        raise InputError(
            "The start is not an equilibrium, a fixed point, a curve, an orbit or a torus."
        )
    model = invariant.model
    is_related = point.object == invariant.kind or (point.object, invariant.kind) in BIRTHS
    if not is_related or point.model.layout != model.layout or point.model.kind != model.kind:
        raise InputError(
            f"The start is {with_article(point.object)} with the states {point.model.layout}, "
            f"and the problem {with_article(invariant.kind)} with {model.layout}."
        )
    if len(point.model.forcing) != len(model.forcing):
        raise InputError("The start and the problem differ in their imposed angles.")


def _require_related_object(
    invariant: InvariantObject, discretization: Discretization, earlier: InvariantObject
) -> None:
    """Refuse an earlier object with the wrong number of angles, or a cycle that cannot be held."""
    new_angles = 0 if earlier.kind == invariant.kind else 1
    if len(earlier.angles) + new_angles != len(invariant.angles):
        raise InputError(
            f"The start has {len(earlier.angles)} angles, and the problem {len(invariant.angles)}. "
            "Set solve.dimension to match, or use a guess or a simulation."
        )
    is_cycle_of_map = earlier.cycle > 1 and not earlier.is_flow
    if is_cycle_of_map and (invariant.rotates or not discretization.settings.holds_cycles):
        raise InputError(
            "A cycle of a map starts only a cycle, under 'collocation'. For the curves about it, "
            f"take the map applied {earlier.cycle} times as the model."
        )


def _require_suited_to_locus(
    invariant: InvariantObject, point: Solution, locus: str | None
) -> None:
    """Refuse a point that is not on the locus, and a tongue's edge for all but its own locus."""
    if locus:
        earlier_locus = point.discrete.system.stages.locus
        is_on_locus = earlier_locus is not None and earlier_locus.kind == locus
        if point.object != invariant.kind or not (point.type == locus or is_on_locus):
            raise InputError(
                f"The start, point {point.step} of its branch, is no {locus} point of "
                f"{with_article(invariant.kind)}."
            )
    if point.discrete.on_mesh.equations.invariant.locked and locus != "tongue":
        raise InputError(
            f"The start is the locked orbit at the edge of a tongue, and no {point.object}. "
            'Choose a point beside it, or set solve.locus = "tongue".'
        )


def _birth_at(point: Solution, is_child: bool, point_type: str | None, rough: Values) -> Birth:
    """Return the start of what is born at a point: with one more angle, or of the same kind."""
    discrete = point.discrete
    parent = Parent(
        point.type,
        point.step,
        discrete.on_mesh,
        discrete.stability.cocycle,
        discrete.system.method,
        discrete.system.tolerance,
        discrete.sideways,
    )
    if not is_child:
        return OtherBranch(parent) if point_type == "branch-point" else BornDoubled(parent)
    if point.object == "equilibrium":
        return BornOrbit(parent, rough.get("T"))
    return BornTorus(parent, rough.get("rho"))


def _as_guess(solution: Solution, model: Model) -> Guess:
    """Return a solution as a guess for any mesh, with those of its parameters that `model` has."""
    guess = guess_from_solution(solution.discrete.parameterization)
    shared = {name: value for name, value in guess.parameters.items() if name in model.parameters}
    return replace(guess, parameters=shared)
