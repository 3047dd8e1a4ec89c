"""Rules that tie the keys of `solve` to each other and to the model.

A key that contradicts the object is always refused. A key that merely has no effect is refused
where the check is *strict*, as it is for a job. Python calls, which often pass one set of arguments
to several problems, get a warning instead.
"""

import math
import sys
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import replace

from torus_solvers.errors import InputError

from torus.discretization.catalogue import chosen_discretization
from torus.formats.names import matching_name, quoted, suggestion
from torus.invariants.kinds import LOCI, MOST_ANGLES, OBJECTS, with_article
from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.settings.tables import SolveSettings

# A given T is only rough, so it may differ from the forcing's by this share.
T_AGREEMENT = 0.05
# A given ρ is meant exactly, so it may differ from the forcing's only by digits that were left off.
RHO_AGREEMENT = 1e-9


def checked_solve(solve: SolveSettings, model: Model, strict: bool = True) -> SolveSettings:
    """Check the table `solve` against a model, and return it in its standard form.

    In that form `free` spells parameters as the model does, and any rotation number as "rho". A ρ
    or a T that the forcing sets is dropped. Raises InputError for the first rule that is broken.
    """
    _check_object(solve, model, strict)
    invariant = solve.invariant(model)
    _check_discretization(solve, invariant, strict)
    solve = replace(solve, free=_standard_free(solve, invariant))
    _check_rotation_keys(solve, invariant, strict)
    if invariant.has_rotation_vector:
        _check_rotation_vector(solve, invariant)
    else:
        _check_single_rotation(solve, strict)
    if solve.q is not None and solve.max_q is not None and solve.q > solve.max_q:
        raise InputError(f"solve.q: {solve.q} is above solve.max_q, {solve.max_q}. Raise that too.")
    if model.forcing:
        solve = _without_imposed_frequencies(solve, invariant, strict)
    return solve


def adjustable_name(
    name: str, model: Model, where: str, frequencies: Sequence[str] = (), integrals: bool = False
) -> str:
    """Return the model's spelling of a quantity that may be adjusted, or raise InputError.

    That is a parameter, one of `frequencies` (by default "rho"), or with `integrals` an integral.
    """
    if name.strip() in frequencies:
        return name.strip()
    known = [*model.parameters, *(frequencies or ["rho"])]
    if integrals:
        known += model.integrals
    spelling = matching_name(name.strip(), known)
    if spelling is None:
        raise InputError(f"{where}: {quoted(name)} is not a parameter. {suggestion(name, known)}")
    return spelling


def _reject_keys(
    solve: SolveSettings, keys: tuple[str, ...], reason: str, strict: bool = True
) -> None:
    """Raise InputError if one of these keys is given, or warn of each if not `strict`."""
    for key in keys:
        if getattr(solve, key) in (None, ()):
            continue
        if strict:
            raise InputError(f"solve.{key}: {reason}. Leave this key out.")
        warn_at_users_line(f"{key} is ignored: {reason}.")


def warn_at_users_line(message: str) -> None:
    """Issue a warning that points at the innermost line outside this package."""
    stacklevel = 1
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if not frame.f_globals.get("__name__", "").startswith("torus."):
            break
        stacklevel += 1
    warnings.warn(message, stacklevel=stacklevel)


def _check_object(solve: SolveSettings, model: Model, strict: bool) -> None:
    """Refuse an object that the model cannot have, and keys on angles or a time that it lacks."""
    kind = solve.object
    if kind not in OBJECTS[model.kind]:
        options = " or ".join(f'"{name}"' for name in OBJECTS[model.kind])
        raise InputError(f'solve.object: a {model.kind} has no "{kind}". Use {options}.')
    if kind in ("orbit", "curve") and len(model.forcing) > 1:
        raise InputError(
            f'solve.object: two imposed angles, or more, give a "torus", not {with_article(kind)}.'
        )
    if kind == "equilibrium":
        if model.forcing:
            raise InputError('solve.object: a forced flow has no equilibrium. Use "orbit".')
        _reject_keys(solve, ("T",), "an equilibrium has no period")
        _reject_keys(solve, ("intervals", "degree"), "an equilibrium has no mesh", strict)
    if kind == "torus":
        _check_dimension(solve.angles(model), model)
    else:
        _reject_keys(solve, ("dimension",), 'this is for a "torus"')
    if kind == "fixed-point" and model.forcing:
        raise InputError("solve.object: a forced map, with imposed angles, has no fixed point.")
    if model.kind == "map":
        reason = f"this is for flows, and a {kind} of a map has no T"
        _reject_keys(solve, ("T",), reason)
        _reject_keys(solve, ("intervals", "degree"), reason, strict)


def _check_dimension(angles: int, model: Model) -> None:
    """Refuse a torus with fewer angles than are imposed, or more than phase space has room for."""
    imposed = len(model.forcing)
    if not imposed <= angles <= MOST_ANGLES:
        raise InputError(
            f"solve.dimension: the model has {imposed} imposed angles. A torus has at least as "
            f"many, and at most {MOST_ANGLES}."
        )
    dimensions = imposed + model.layout.size
    # The phase space of a delay equation has infinitely many dimensions.
    if angles > dimensions and not model.delays:
        raise InputError(
            f"solve.dimension: the states and imposed angles have only {dimensions} dimensions."
        )


def _check_discretization(solve: SolveSettings, invariant: InvariantObject, strict: bool) -> None:
    """Refuse a discretization that cannot solve the object, and the keys that it does not use."""
    discretization_type = chosen_discretization(solve.discretization, invariant)
    if objection := discretization_type.objection(invariant, solve.mesh_keys):
        raise InputError(f"solve.discretization: {objection}")
    # Every discretization can do without exponents.
    solve = replace(solve, exponents=solve.exponents or None)
    _reject_keys(solve, discretization_type.idle_keys, discretization_type.why_idle, strict)


def _standard_free(solve: SolveSettings, invariant: InvariantObject) -> tuple[str, ...]:
    """Return `free` in the model's spelling, with "rho" for any entry of a rotation vector."""
    rhos = ("rho", *invariant.rhos)
    names = [adjustable_name(name, invariant.model, "solve.free", rhos) for name in solve.free]
    return tuple("rho" if name in invariant.rhos else name for name in names)


def _check_rotation_keys(solve: SolveSettings, invariant: InvariantObject, strict: bool) -> None:
    """Refuse keys on the rotation where a locus or the forcing sets it, or where there is none."""
    # A parameter in `free` is then a contradiction, while "rho" there merely has no effect.
    with_parameters_only = replace(solve, free=solve.free_parameters)
    if solve.locus:
        _check_locus(solve, solve.locus, invariant)
        _reject_keys(solve, ("rho", "q"), "a locus takes it from its start", strict)
    elif not invariant.rotates:
        reason = f"{with_article(solve.object)} has no rotation number rho"
        _reject_keys(with_parameters_only, ("rho", "free"), reason)
        _reject_keys(solve, ("free", "q", "max_q"), reason, strict)
    elif invariant.imposed_rho:
        reason = "the forcing sets the rotation number, so nothing is free"
        _reject_keys(with_parameters_only, ("free",), reason)
        _reject_keys(solve, ("free",), reason, strict)


def _check_locus(solve: SolveSettings, locus: str, invariant: InvariantObject) -> None:
    """Refuse a locus that the object cannot have, or that lacks its one responding parameter."""
    if solve.object not in LOCI[locus] or invariant.has_rotation_vector:
        message = f"solve.locus: {with_article(solve.object)} has no {locus}."
        options = [f'"{name}"' for name in LOCI[locus] if name in OBJECTS[invariant.model.kind]]
        if options:
            message += f" Take the object {' or '.join(options)}."
        raise InputError(message)
    if len(solve.free) != 1 or solve.free == ("rho",):
        raise InputError(
            "solve.free: a locus needs one parameter that adjusts, besides continuation.vary. "
            "Name the one in which its point was located."
        )


def _check_single_rotation(solve: SolveSettings, strict: bool) -> None:
    """Refuse several entries in `rho` or `free`, for an object with at most one rotation number."""
    if len(solve.rough_rhos) > 1:
        raise InputError(
            f"solve.rho: this {solve.object} has one rotation number, not {len(solve.rough_rhos)}. "
            'For more, take a "torus" and raise solve.dimension.'
        )
    counted = solve.free if strict else solve.free_parameters
    if len(counted) > 1:
        raise InputError(
            f"solve.free: name one parameter, or rho, not {len(solve.free)}. "
            "The one that moves along the branch goes in continuation.vary."
        )


def _check_rotation_vector(solve: SolveSettings, invariant: InvariantObject) -> None:
    """Refuse a `rho` or a `free` whose entries do not pair off with the free angles."""
    rhos = invariant.free_rhos
    if solve.rough_rhos and len(solve.rough_rhos) != len(rhos):
        raise InputError(
            f"solve.rho: give one value for each free angle, {len(rhos)} in all, not "
            f"{len(solve.rough_rhos)}. Forcing sets the others."
        )
    repeats_parameter = len(set(solve.free_parameters)) < len(solve.free_parameters)
    if len(solve.free) > len(rhos) or repeats_parameter:
        raise InputError(
            f"solve.free: for each of {', '.join(rhos)} in turn, name a parameter of its own that "
            'adjusts to hold it, or "rho" to leave it free.'
        )


def _without_imposed_frequencies(
    solve: SolveSettings, invariant: InvariantObject, strict: bool
) -> SolveSettings:
    """Drop a ρ or a T that the forcing sets. One that disagrees is refused only if `strict`."""
    model = invariant.model
    omega = model.rates(model.vector(model.parameters)).tolist()
    for name, frequency in zip(model.forcing, omega, strict=True):
        if not math.isfinite(frequency) or (frequency == 0 and strict):
            raise InputError(
                f"model.forcing.{name}: the frequency is {frequency:g} at the starting "
                "parameters. It must be finite and not zero."
            )
    # A frequency of zero sets no value, and NaN agrees with none.
    first_frequency = omega[0] or math.nan
    if solve.T is not None:
        period = 2 * math.pi / abs(first_frequency)
        if not math.isclose(solve.T, period, rel_tol=T_AGREEMENT):
            _reject_keys(solve, ("T",), f"the forcing sets T = {period:.10g}", strict)
        solve = replace(solve, T=None)
    if solve.rho is not None and invariant.imposed_rho:
        rho = omega[-1] / (first_frequency if invariant.is_flow else 2 * math.pi)
        if not math.isclose(solve.rough_rhos[0], rho, rel_tol=RHO_AGREEMENT):
            _reject_keys(solve, ("rho",), f"the forcing sets rho = {rho:.12g}", strict)
        solve = replace(solve, rho=None)
    return solve
