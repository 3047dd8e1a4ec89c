"""Rules that tie a job's start and continuation to its model and to its table `solve`.

They need no solve and no simulation, so a mistake is reported before any work starts.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torus_solvers.errors import InputError

from torus.formats.names import matching_name, quoted, suggestion
from torus.invariants.guess import guess_from_formulas
from torus.invariants.kinds import with_article
from torus.invariants.objects import InvariantObject
from torus.models import conservation, evaluate
from torus.models.expressions.values import constant
from torus.models.initial import initial_state
from torus.models.model import Model
from torus.settings.rules import adjustable_name, checked_solve
from torus.settings.tables import STARTS, ContinuationSettings, Job, SolveSettings, StartSettings

# With no start at hand, conservation is probed at inputs in this range. It avoids 0 and 1, where
# terms tend to vanish or to be singular.
PROBE_RANGE = (0.3, 0.7)


def checked_job(job: Job, trim_marks: bool = False) -> Job:
    """Return the job with its names spelled as the model's. Raises InputError if its keys conflict.

    Marks outside the range of the continuation are refused, or with `trim_marks` dropped.
    """
    solve = checked_solve(job.solve, job.model)
    _check_start_keys(job.start, solve)
    _check_start_values(job.start, solve.invariant(job.model))
    start = replace(job.start, at=checked_moves(job.start.at, solve, job.model) or None)
    job = replace(job, solve=solve, start=start)
    if job.continuation is None:
        return job
    return replace(job, continuation=_checked_continuation(job.continuation, job, trim_marks))


# The start.


def checked_moves(
    at: Mapping[str, float] | None, solve: SolveSettings, model: Model
) -> dict[str, float]:
    """Return the values to which start.at moves a solution, under the model's spelling of names.

    Raises InputError unless each name is an integral, or a parameter that is held.
    """
    moves = {
        adjustable_name(name, model, "start.at", integrals=True): value
        for name, value in (at or {}).items()
    }
    if "rho" in moves and "rho" not in model.parameters:
        raise InputError("start.at: to move rho, give solve.rho and hold it with solve.free.")
    for name in moves:
        if name in solve.free:
            raise InputError(f"start.at: '{name}' is in solve.free, so it cannot be prescribed.")
    return moves


def _check_start_keys(start: StartSettings, solve: SolveSettings) -> None:
    """Refuse a job without exactly one start, or with keys that need a run which it lacks."""
    starts = [key for key in STARTS if getattr(start, key) is not None]
    if len(starts) != 1:
        listing = " and ".join(starts) or "none"
        raise InputError(f"start: give exactly one of {', '.join(STARTS)}; found {listing}.")
    if start.run is not None:
        return
    for key in ("step", "type"):
        if getattr(start, key) is not None:
            raise InputError(f"start.{key}: this picks a point of start.run, which is not given.")
    if solve.locus:
        raise InputError(
            f"solve.locus: give start.run, a run with a point of the type {solve.locus}."
        )
    if start.at is not None:
        raise InputError(
            "start.at: this moves a point of start.run, which is not given. Other starts take "
            "their values from [parameters]."
        )


def _check_start_values(start: StartSettings, invariant: InvariantObject) -> None:
    """Evaluate an initial condition, or a guess where all angles are 0, to expose its faults."""
    model = invariant.model
    if model.vectors:
        if start.simulate is not None:
            initial_state(model, start.simulate, "start.simulate")
        if start.guess is not None:
            zero_angles = np.zeros((1, max(len(invariant.phi_angles), 1) + 1))
            guess_from_formulas(start.guess, invariant).at(zero_angles)
        return
    for i, entry in enumerate(start.simulate or (), 1):
        constant(entry, f"start.simulate[{i}]")
    for key in ("guess", "simulate", "state"):
        entries = getattr(start, key)
        if entries is not None and len(entries) != len(model.state):
            raise InputError(
                f"start.{key}: expected one entry for each state, {len(model.state)} in all, "
                f"not {len(entries)}."
            )
    scope = {**model.parameters, **dict.fromkeys(invariant.angles, 0.0)}
    for i, expression in enumerate(start.guess or (), 1):
        evaluate(expression, scope, f"start.guess[{i}]")


# The continuation.


def _checked_continuation(
    continuation: ContinuationSettings, job: Job, trim_marks: bool
) -> ContinuationSettings:
    """Return the table `continuation` in its standard form, or raise InputError."""
    invariant = job.solve.invariant(job.model)
    vary = _checked_vary(continuation.vary, job.solve, invariant)
    step, max_step = continuation.step, continuation.max_step
    if step is not None and max_step is not None and step > max_step:
        raise InputError(f"continuation.step: {step:g} is above max_step, {max_step:g}.")
    marks = tuple(dict.fromkeys(continuation.marks))
    span = _checked_span(vary, _starting_value(vary, job, invariant), continuation.ends)
    if span is not None:
        marks = _marks_within(span, marks, vary, trim_marks)
    until = _checked_until(continuation.until, job.solve, invariant) if continuation.until else None
    return replace(continuation, vary=vary, marks=marks, until=until)


def _checked_vary(name: str, solve: SolveSettings, invariant: InvariantObject) -> str:
    """Return the model's spelling of continuation.vary, if that quantity can be prescribed."""
    model = invariant.model
    frequencies = invariant.rhos or ("rho",)
    if model.integrals and "tau" in invariant.phases:
        # The level of an integral gives a family, along which T changes.
        frequencies += ("T",)
    vary = adjustable_name(name, model, "continuation.vary", frequencies, integrals=True)
    if vary in (*model.parameters, *model.integrals, "T"):
        if vary in solve.free:
            raise InputError(
                f"continuation.vary: '{vary}' is also in solve.free, so it cannot be prescribed. "
                "Vary another parameter, or free rho."
            )
        return vary
    if vary not in invariant.free_rhos:
        if invariant.rotates:
            reason = f"the forcing sets {vary}"
        else:
            reason = f"{with_article(solve.object)} has no rho"
        raise InputError(f"continuation.vary: {reason}. Vary a parameter.")
    if vary not in solve.holders(invariant) and not _may_conserve(model):
        raise InputError(
            f"continuation.vary: to vary {vary}, name in solve.free the parameter that adjusts."
        )
    return vary


def _may_conserve(model: Model) -> bool:
    """Return whether the model seems conservative, so that ρ may vary at fixed parameters."""
    if model.integrals:
        return True
    inputs = np.linspace(*PROBE_RANGE, model.rhs.inputs)[None]
    return bool(conservation.preserved_structure(model, inputs, model.vector(model.parameters)))


def _starting_value(vary: str, job: Job, invariant: InvariantObject) -> float | None:
    """Return the value at which the varied quantity starts, or None if the job does not tell."""
    if job.start.run is not None:
        # A stored point brings its own value, unless it is moved first.
        return (job.start.at or {}).get(vary)
    if vary in job.model.parameters or vary in job.solve.holders(invariant):
        return {**job.model.parameters, **job.solve.given_frequencies(invariant)}.get(vary)
    # Anything else is measured on the start.
    return None


def _checked_span(
    vary: str, start_value: float | None, ends: tuple[float, ...]
) -> tuple[float, float] | None:
    """Return the two values between which the branch runs, or None if only one is known.

    Raises InputError if it goes both ways from a start that is not between its ends.
    """
    if len(ends) == 1:
        return None if start_value is None else (start_value, ends[0])
    if start_value is not None and not min(ends) <= start_value <= max(ends):
        raise InputError(
            f"continuation.to: the start, {vary} = {start_value:.12g}, is not between "
            f"{ends[0]:.12g} and {ends[1]:.12g}."
        )
    return ends[0], ends[1]


def _marks_within(
    span: tuple[float, float], marks: tuple[float, ...], vary: str, trim: bool
) -> tuple[float, ...]:
    """Return the marks within the span. Raises InputError for any other, unless `trim` is set."""
    low, high = sorted(span)
    outside = [mark for mark in marks if not low <= mark <= high]
    if outside and not trim:
        raise InputError(
            f"continuation.marks: {outside[0]:.12g} is outside the range of {vary}, "
            f"from {span[0]:.12g} to {span[1]:.12g}."
        )
    return tuple(mark for mark in marks if low <= mark <= high)


def _checked_until(
    until: Mapping[str, float], solve: SolveSettings, invariant: InvariantObject
) -> dict[str, float]:
    """Return continuation.until under the names of the branch's columns, or raise InputError."""
    model = invariant.model
    responding = [*invariant.frequencies, *model.monitors]
    if solve.locus:
        responding += [*solve.free, "locus.frequency", "locus.rho"]
    columns = [*model.parameters, *responding]
    columns += [f"{extreme}.{name}" for name in model.state for extreme in ("max", "min")]
    columns += [f"d({of})/d({to})" for of in responding for to in model.parameters]
    limits = {}
    for name, value in until.items():
        column = matching_name(name, columns)
        # How many exponents there are is known only from the first point.
        if column is None and not name.startswith("lyapunov."):
            raise InputError(
                f"continuation.until: there is no column {quoted(name)}. "
                f"{suggestion(name, columns)}"
            )
        limits[column or name] = value
    return limits
