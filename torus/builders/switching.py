"""A computed point as the start of a problem: its own branch, one born there, or its locus."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from torus_solvers.errors import InputError

from torus.bifurcations.bifurcation import Birth, Parent
from torus.bifurcations.branch_point import OtherBranch
from torus.bifurcations.hopf import BornOrbit
from torus.bifurcations.neimark_sacker import BornTorus
from torus.bifurcations.period_doubling import Doubled
from torus.discretization.interface import Discretization
from torus.invariants.guess import Guess, guess_of
from torus.invariants.kinds import named
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.models.model import Model
from torus.results.branch import Branch
from torus.results.solution import Solution

BIRTHS = {
    ("equilibrium", "orbit"): "hopf",
    ("fixed-point", "curve"): "neimark-sacker",
    ("orbit", "torus"): "neimark-sacker",
}


def chosen_step(
    types: Sequence[str],
    stored: Sequence[int],
    objects: tuple[str | None, str],
    kind: str | None,
    neutral: bool,
) -> int:
    """The point of a branch to start from. `objects` are the branch's own and the wanted one."""
    elliptic = kind is None and neutral
    if (
        kind is None
        and objects[0] != objects[1]
        and (kind := BIRTHS.get(cast(Any, objects))) is None
    ):
        raise InputError(f"it holds no {objects[1]}, and nothing from which one is born.")
    # With no such point, the last one may be elliptic.
    kind = None if elliptic and kind not in types else kind
    steps = [
        i
        for i in stored
        if (types[i] == kind if kind else types[i] != "tongue" or len(stored) == 1)
    ]
    if not steps:
        known = ", ".join(sorted({*types} - {""}))
        lacking = f"no {objects[1]}, and " * (objects[0] != objects[1])
        raise InputError(
            f"it holds {lacking}no {kind or 'stored'} point. Its types are: {known or 'none'}."
        )
    return max(steps)


def may_be_elliptic(rows: Sequence[Mapping[str, Any]]) -> bool:
    """Whether the last point has two exponents of 0 or more."""
    rates = [x for name, x in (rows[-1] if rows else {}).items() if name.startswith("lyapunov.")]
    return sum(abs(x) < 1e-6 for x in rates) > 1


def chosen_point(start: Branch | Solution, object: str, kind: str | None) -> Solution:
    if isinstance(start, Solution):
        if kind not in (None, start.type):
            raise InputError(
                f"The start is point {start.step}, of the type '{start.type}' and not '{kind}'."
            )
        return start
    types = [row["point.type"] for row in start.rows]
    stored = getattr(start, "stored_steps", range(len(start)))
    own = start[stored[-1]].object if stored else None
    try:
        return cast(
            Solution,
            start[chosen_step(types, stored, (own, object), kind, may_be_elliptic(start.rows))],
        )
    except InputError as error:
        raise InputError(f"The branch cannot be the start: {error}") from None


def _require_alike(
    invariant: InvariantObject, discretization: Discretization, point: Solution
) -> InvariantObject:
    if point.object is None or point.segments:
        raise InputError(
            "The start is not an equilibrium, a fixed point, a curve, an orbit or a torus."
        )
    related = point.object == invariant.kind or (point.object, invariant.kind) in BIRTHS
    if (
        not related
        or point.model.layout != invariant.model.layout
        or point.model.kind != invariant.model.kind
    ):
        raise InputError(
            f"The start is {named(point.object)} with the states {point.model.layout}, and the "
            f"problem {named(invariant.kind)} with {invariant.model.layout}."
        )
    if len(point.model.forcing) != len(invariant.model.forcing):
        raise InputError("The start and the problem differ in their imposed angles.")
    own = point.discrete.on_mesh.equations.invariant
    if len(own.angles) + (point.object != invariant.kind) != len(invariant.angles):
        raise InputError(
            f"The start has {len(own.angles)} angles, and the problem {len(invariant.angles)}. "
            "Set solve.dimension to match, or use a guess or a simulation."
        )
    if (
        own.cycle > 1
        and not own.is_flow
        and (invariant.rotates or not discretization.settings.holds_cycles)
    ):
        raise InputError(
            "A cycle of a map starts only a cycle, under 'collocation'. For the curves about it, "
            f"take the map applied {own.cycle} times as the model."
        )
    return own


def from_point(
    invariant: InvariantObject,
    discretization: Discretization,
    point: Solution,
    kind: str | None,
    locus: str | None,
    rough: Values,
) -> tuple[InvariantObject, Guess | Solution | Birth]:
    """The object with what it inherits, and its start. `kind` is the type that was asked for."""
    own = _require_alike(invariant, discretization, point)
    is_same_method = discretization.made(point.discrete.on_mesh.equations)
    invariant, same = replace(invariant, cycle=own.cycle), point.object == invariant.kind
    earlier = point.discrete.system.stages.locus
    if locus and not (same and locus in (point.type, earlier and earlier.kind)):
        raise InputError(
            f"The start, point {point.step} of its branch, is no {locus} point of "
            f"{named(invariant.kind)}."
        )
    if own.locked and locus != "tongue":
        raise InputError(
            f"The start is the locked orbit at the edge of a tongue, and no {point.object}. "
            'Choose a point beside it, or set solve.locus = "tongue".'
        )
    switches = not (same and (locus or kind not in ("branch-point", "period-doubling")))
    if not is_same_method and (locus or (switches and point.object != "equilibrium")):
        raise InputError("What is born at a bifurcation, and its locus, need its discretization.")
    if not switches:
        invariant = replace(invariant, locked=True) if own.locked else invariant
        start = point if is_same_method else _as_guess(point, invariant.model)
        return invariant, start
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
    if same:
        birth: Birth = OtherBranch(parent) if kind == "branch-point" else Doubled(parent)
    else:
        birth = (
            BornOrbit(parent, rough.get("T"))
            if point.object == "equilibrium"
            else BornTorus(parent, rough.get("rho"))
        )
    return replace(invariant, cycle=own.cycle * birth.cycle), birth


def _as_guess(solution: Solution, model: Model) -> Guess:
    guess = guess_of(solution.discrete.parameterization)
    return replace(
        guess, parameters={k: x for k, x in guess.parameters.items() if k in model.parameters}
    )
