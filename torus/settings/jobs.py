"""Rules that tie a job's start and continuation to its model and its solve."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torus_solvers.errors import InputError

from torus.formats.names import find, shown, suggestion
from torus.invariants.guess import guess_from
from torus.invariants.kinds import named
from torus.models import conservation, evaluate
from torus.models.expressions.values import constant
from torus.models.initial import initial_state
from torus.models.model import Model
from torus.settings.rules import adjustable, settled_solve
from torus.settings.tables import STARTS, ContinuationSettings, Job, SolveSettings, StartSettings


def settled(job: Job, trim_marks: bool = False) -> Job:
    """The job with its names matched to the model's, or an InputError if its keys conflict."""
    solve = settled_solve(job.solve, job.model)
    _start(job.start, solve, job.model)
    job = replace(
        job, solve=solve, start=replace(job.start, at=settled_at(job.start.at, solve, job.model))
    )
    if job.continuation is None:
        return job
    return replace(job, continuation=_continuation(job.continuation, job, trim_marks))


def _start(start: StartSettings, solve: SolveSettings, model: Model) -> None:
    given = [key for key in STARTS if getattr(start, key) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise InputError(f"start: give exactly one of {', '.join(STARTS)}; found {found}.")
    for key in ("step", "type"):
        if getattr(start, key) is not None and start.run is None:
            raise InputError(f"start.{key}: this picks a point of start.run, which is not given.")
    if solve.locus and start.run is None:
        raise InputError(
            f"solve.locus: give start.run, a run with a point of the type {solve.locus}."
        )
    if start.at is not None and start.run is None:
        raise InputError(
            "start.at: this moves a point of start.run, which is not given. Other starts take "
            "their values from [parameters]."
        )
    angles = dict.fromkeys((invariant := solve.invariant(model)).angles, 0.0)
    if model.vectors:
        if start.simulate is not None:
            initial_state(model, start.simulate, "start.simulate")
        if start.guess is not None:
            guess_from(start.guess, invariant).at(np.zeros((1, max(len(invariant.circles), 1) + 1)))
        return
    for i, entry in enumerate(start.simulate or ()):
        constant(entry, f"start.simulate[{i + 1}]")
    for key, entries in (
        ("guess", start.guess),
        ("simulate", start.simulate),
        ("state", start.state),
    ):
        if entries is not None and len(entries) != len(model.state):
            raise InputError(
                f"start.{key}: expected one entry for each state, {len(model.state)} in all, "
                f"not {len(entries)}."
            )
    for i, guess in enumerate(start.guess or ()):
        evaluate(guess, {**model.parameters, **angles}, f"start.guess[{i + 1}]")


def settled_at(
    at: Mapping[str, float] | None, solve: SolveSettings, model: Model
) -> dict[str, float] | None:
    found = {
        adjustable(name, model, "start.at", moved=True): value for name, value in (at or {}).items()
    }
    if "rho" in found and "rho" not in model.parameters:
        raise InputError("start.at: to move rho, give solve.rho and hold it with solve.free.")
    for name in found.keys() & {*solve.free}:
        raise InputError(f"start.at: '{name}' is in solve.free, so it cannot be prescribed.")
    return found or None


def _until(until: Mapping[str, float], job: Job) -> dict[str, float]:
    model, invariant, found = job.model, job.solve.invariant(job.model), {}
    responding = (*invariant.frequencies, *model.monitors)
    responding += (*job.solve.free, "locus.frequency", "locus.rho") * bool(job.solve.locus)
    known = [*model.parameters, *responding]
    known += [f"{word}.{name}" for name in model.state for word in ("max", "min")]
    known += [f"d({of})/d({to})" for of in responding for to in model.parameters]
    for name, value in until.items():
        # How many exponents there are is known only from the first point.
        if (column := find(name, known)) is None and not name.startswith("lyapunov."):
            raise InputError(
                f"continuation.until: there is no column {shown(name)}. {suggestion(name, known)}"
            )
        found[column or name] = value
    return found


def _may_conserve(model: Model) -> bool:
    inputs = np.linspace(0.3, 0.7, model.rhs.inputs)[None]
    return bool(
        model.integrals or conservation.preserved(model, inputs, model.vector(model.parameters))
    )


def _continuation(
    continuation: ContinuationSettings, job: Job, trim_marks: bool
) -> ContinuationSettings:
    model, solve = job.model, job.solve
    invariant = solve.invariant(model)
    family = bool(model.integrals) and "tau" in invariant.phases
    vary = adjustable(
        continuation.vary,
        model,
        "continuation.vary",
        (*(invariant.rhos or ["rho"]), *["T"] * family),
        True,
    )
    if vary not in (*model.parameters, *model.integrals, "T"):
        if vary not in invariant.free_rhos:
            reason = (
                f"the forcing sets {vary}"
                if invariant.rotates
                else f"{named(solve.object)} has no rho"
            )
            raise InputError(f"continuation.vary: {reason}. Vary a parameter.")
        if vary not in solve.holders(invariant) and not _may_conserve(model):
            raise InputError(
                f"continuation.vary: to vary {vary}, name in solve.free the parameter that adjusts."
            )
    elif vary in solve.free:
        raise InputError(
            f"continuation.vary: '{vary}' is also in solve.free, so it cannot be prescribed. "
            "Vary another parameter, or free rho."
        )
    step, max_step = continuation.step, continuation.max_step
    if step is not None and max_step is not None and step > max_step:
        raise InputError(f"continuation.step: {step:g} is above max_step, {max_step:g}.")
    marks = tuple(dict.fromkeys(continuation.marks))
    first, ends = {**model.parameters, **solve.rough(invariant)}.get(vary), continuation.ends
    if vary not in model.parameters and vary not in solve.holders(invariant):
        first = None  # It is measured on the start.
    if job.start.run is not None:  # A stored point brings its own value, which is not known here.
        first = (job.start.at or {}).get(vary)
    if len(ends) == 2 and first is not None and not min(ends) <= first <= max(ends):
        raise InputError(
            f"continuation.to: the start, {vary} = {first:.12g}, is not between {ends[0]:.12g} "
            f"and {ends[1]:.12g}."
        )
    if len(ends := ends if first is None else (first, *ends)[-2:]) == 2:
        low, high = sorted(ends)
        outside = [mark for mark in marks if not low <= mark <= high]
        if outside and not trim_marks:
            raise InputError(
                f"continuation.marks: {outside[0]:.12g} is outside the range of {vary}, "
                f"from {ends[0]:.12g} to {ends[1]:.12g}."
            )
        marks = tuple(mark for mark in marks if low <= mark <= high)
    until = _until(continuation.until, job) if continuation.until else None
    return replace(continuation, vary=vary, marks=marks, until=until)
