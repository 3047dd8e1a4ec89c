"""Rules that tie one key to another.

Where a key has no effect, a job is refused. Python calls, which often pass one set of arguments to
several problems, get a warning.
"""

import math
import sys
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import cast

from torus_solvers.errors import InputError

from torus.discretization.catalogue import chosen_discretization
from torus.formats.names import find, shown, suggestion
from torus.invariants.kinds import LOCI, MOST_ANGLES, OBJECTS, named
from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.settings.tables import SolveSettings

# How far a given T or ρ may be from that of the forcing. A T is rough, and a ρ is meant exactly.
T_AGREEMENT, RHO_AGREEMENT = 0.05, 1e-9


def _leave_out(
    solve: SolveSettings, keys: tuple[str, ...], reason: str, strict: bool = True
) -> None:
    for key in keys:
        if getattr(solve, key) not in (None, ()):
            if strict:
                raise InputError(f"solve.{key}: {reason}. Leave this key out.")
            # The user's line is the first outside the package.
            frames = (
                frame.f_globals["__name__"] for frame, _ in traceback.walk_stack(sys._getframe())
            )
            depth = sum(1 for _ in takewhile(lambda name: name.startswith("torus."), frames))
            warnings.warn(f"{key} is ignored: {reason}.", stacklevel=depth + 1)


def adjustable(
    name: str, model: Model, where: str, rhos: Sequence[str] = (), moved: bool = False
) -> str:
    known = [*model.parameters, *(rhos or ["rho"]), *(model.integrals if moved else ())]
    if name.strip() in rhos:
        return name.strip()
    if (found := find(name.strip(), known)) is None:
        raise InputError(f"{where}: {shown(name)} is not a parameter. {suggestion(name, known)}")
    return found


def settled_solve(solve: SolveSettings, model: Model, strict: bool = True) -> SolveSettings:
    kind, forced = solve.object, len(model.forcing)
    if kind not in OBJECTS[model.kind]:
        options = " or ".join(f'"{name}"' for name in OBJECTS[model.kind])
        raise InputError(f'solve.object: a {model.kind} has no "{kind}". Use {options}.')
    if kind == "orbit" and forced > 1:
        raise InputError('solve.object: two imposed angles, or more, give a "torus", not an orbit.')
    if kind == "curve" and forced > 1:
        raise InputError('solve.object: two imposed angles, or more, give a "torus", not a curve.')
    if kind == "equilibrium":
        if forced:
            raise InputError('solve.object: a forced flow has no equilibrium. Use "orbit".')
        _leave_out(solve, ("T",), "an equilibrium has no period")
        _leave_out(solve, ("intervals", "degree"), "an equilibrium has no mesh", strict)
    if kind != "torus":
        _leave_out(solve, ("dimension",), 'this is for a "torus"')
    elif not forced <= solve.angles(model) <= MOST_ANGLES:
        raise InputError(
            f"solve.dimension: the model has {forced} imposed angles. A torus has at least as "
            f"many, and at most {MOST_ANGLES}."
        )
    elif solve.angles(model) > forced + model.layout.size and not model.delays:
        raise InputError(
            "solve.dimension: the states and imposed angles have only "
            f"{forced + model.layout.size} dimensions."
        )
    if kind == "fixed-point" and forced:
        raise InputError("solve.object: a forced map, with imposed angles, has no fixed point.")
    if model.kind == "map":
        reason = f"this is for flows, and a {kind} of a map has no T"
        _leave_out(solve, ("T",), reason)
        _leave_out(solve, ("intervals", "degree"), reason, strict)
    _discretization(solve, model, strict)
    invariant = solve.invariant(model)
    names = [adjustable(name, model, "solve.free", ("rho", *invariant.rhos)) for name in solve.free]
    solve = replace(solve, free=tuple("rho" if name in invariant.rhos else name for name in names))
    free = replace(solve, free=tuple(name for name in solve.free if name != "rho"))
    if solve.locus:
        _locus(solve, invariant)
        _leave_out(solve, ("rho", "q"), "a locus takes it from its start", strict)
    elif not invariant.rotates:
        reason = f"{named(kind)} has no rotation number rho"
        _leave_out(free, ("rho", "free"), reason)
        _leave_out(solve, ("free", "q", "max_q"), reason, strict)
    elif invariant.imposed_rho:
        reason = "the forcing sets the rotation number, so nothing is free"
        _leave_out(free, ("free",), reason)
        _leave_out(solve, ("free",), reason, strict)
    if invariant.is_higher:
        _one_for_each(solve, invariant)
    elif len(solve.rough_rhos) > 1:
        raise InputError(
            f"solve.rho: this {kind} has one rotation number, not {len(solve.rough_rhos)}. "
            'For more, take a "torus" and raise solve.dimension.'
        )
    elif len((solve if strict else free).free) > 1:
        raise InputError(
            f"solve.free: name one parameter, or rho, not {len(solve.free)}. "
            "The one that moves along the branch goes in continuation.vary."
        )
    if solve.q is not None and solve.max_q is not None and solve.q > solve.max_q:
        raise InputError(f"solve.q: {solve.q} is above solve.max_q, {solve.max_q}. Raise that too.")
    return _under_forcing(solve, model, strict) if forced else solve


def _one_for_each(solve: SolveSettings, invariant: InvariantObject) -> None:
    free, held = invariant.free_rhos, [name for name in solve.free if name != "rho"]
    if solve.rough_rhos and len(solve.rough_rhos) != len(free):
        raise InputError(
            f"solve.rho: give one value for each free angle, {len(free)} in all, not "
            f"{len(solve.rough_rhos)}. Forcing sets the others."
        )
    if len(solve.free) > len(free) or len(set(held)) < len(held):
        raise InputError(
            f"solve.free: for each of {', '.join(free)} in turn, name a parameter of its own that "
            'adjusts to hold it, or "rho" to leave it free.'
        )


def _locus(solve: SolveSettings, invariant: InvariantObject) -> None:
    objects = LOCI[cast(str, solve.locus)]
    if solve.object not in objects or invariant.is_higher:
        options = " or ".join(
            f'"{name}"' for name in objects if name in OBJECTS[invariant.model.kind]
        )
        raise InputError(
            f"solve.locus: {named(solve.object)} has no {solve.locus}."
            + f" Take the object {options}." * bool(options)
        )
    if len(solve.free) != 1 or solve.free == ("rho",):
        raise InputError(
            "solve.free: a locus needs one parameter that adjusts, besides continuation.vary. "
            "Name the one in which its point was located."
        )


def _discretization(solve: SolveSettings, model: Model, strict: bool) -> None:
    """Refuse a discretization that cannot solve the object, and the keys that it does not use."""
    invariant = solve.invariant(model)
    kind = chosen_discretization(solve.discretization, invariant)
    if objection := kind.objection(invariant, solve.mesh_keys):
        raise InputError(f"solve.discretization: {objection}")
    _leave_out(solve, kind.idle_keys, kind.why_idle, strict)


def _under_forcing(solve: SolveSettings, model: Model, strict: bool) -> SolveSettings:
    """Drop a rho or T that repeats what the forcing says, and refuse one that contradicts it."""
    omega = model.rates(model.vector(model.parameters)).tolist()
    for name, frequency in zip(model.forcing, omega, strict=True):
        if not math.isfinite(frequency) or (frequency == 0 and strict):
            raise InputError(
                f"model.forcing.{name}: the frequency is {frequency:g} at the starting "
                "parameters. It must be finite and not zero."
            )
    if solve.T is not None:
        period = 2 * math.pi / (abs(omega[0]) or math.nan)
        if not math.isclose(solve.T, period, rel_tol=T_AGREEMENT):
            _leave_out(solve, ("T",), f"the forcing sets T = {period:.10g}", strict)
        solve = replace(solve, T=None)
    if solve.rho is not None and solve.invariant(model).imposed_rho:
        rho = omega[-1] / (2 * math.pi if model.kind == "map" else omega[0] or math.nan)
        if not math.isclose(solve.rough_rhos[0], rho, rel_tol=RHO_AGREEMENT):
            _leave_out(solve, ("rho",), f"the forcing sets rho = {rho:.12g}", strict)
        solve = replace(solve, rho=None)
    return solve
