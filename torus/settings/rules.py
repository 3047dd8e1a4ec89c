"""Rules that tie one key of a job to another."""

import math
from dataclasses import replace

import numpy as np
from torus_solvers.errors import InputError

from torus.discretization.objects import ANGLES
from torus.models import Model, evaluate
from torus.models.expressions.names import find, shown, suggestion
from torus.settings.tables import OBJECTS, STARTS, Continuation, Job, Solve, Start


def settled(job: Job, trim_marks: bool = False) -> Job:
    """The job with its names matched to the model's, or an InputError if its keys conflict."""
    solve = _solve(job.solve, job.model)
    _start(job.start, solve, job.model)
    job = replace(job, solve=solve)
    if job.continuation is None:
        return job
    return replace(job, continuation=_continuation(job.continuation, job, trim_marks))


def _rho_is_imposed(model: Model) -> bool:
    return len(model.forcing) == (1 if model.kind == "map" else 2)


def _leave_out(solve: Solve, keys: tuple[str, ...], reason: str) -> None:
    for key in keys:
        if getattr(solve, key) not in (None, ()):
            raise InputError(f"solve.{key}: {reason}. Leave this key out.")


def _adjustable(name: str, model: Model, where: str) -> str:
    known = [*model.parameters, "rho"]
    if (found := find(name.strip(), known)) is None:
        raise InputError(f"{where}: {shown(name)} is not a parameter. {suggestion(name, known)}")
    return found


def _solve(solve: Solve, model: Model) -> Solve:
    if solve.object not in OBJECTS[model.kind]:
        options = " or ".join(f'"{name}"' for name in OBJECTS[model.kind])
        raise InputError(f'solve.object: a {model.kind} has no "{solve.object}". Use {options}.')
    if model.kind == "map":
        _leave_out(solve, ("T", "intervals", "degree"), "this is for flows, and the model is a map")
    if solve.object == "orbit":
        if len(model.forcing) > 1:
            raise InputError('solve.object: two imposed angles give a "torus", not an orbit.')
        _leave_out(solve, ("rho", "free", "q", "max_q"), "an orbit has no rotation number")
    elif solve.object == "fixed-point":
        if model.forcing:
            raise InputError('solve.object: a forced map has a "curve", not a fixed point.')
        _leave_out(solve, ("rho", "free", "q", "max_q"), "a fixed point has no rotation number")
    elif _rho_is_imposed(model):
        _leave_out(solve, ("free",), "the forcing sets the rotation number, so nothing is free")
    if len(solve.free) > 1:
        raise InputError(
            f"solve.free: name one parameter, or rho, not {len(solve.free)}. "
            "The one that moves along the branch goes in continuation.vary."
        )
    if solve.q is not None and solve.max_q is not None and solve.q > solve.max_q:
        raise InputError(f"solve.q: {solve.q} is above solve.max_q, {solve.max_q}. Raise that too.")
    solve = replace(solve, free=tuple(_adjustable(n, model, "solve.free") for n in solve.free))
    return _under_forcing(solve, model) if model.forcing else solve


def _under_forcing(solve: Solve, model: Model) -> Solve:
    """Drop a rho or T that repeats what the forcing says, and refuse one that contradicts it."""
    p = np.array(list(model.parameters.values()), float)
    omega = model.frequencies.value(np.empty((1, 0)), p)[0].tolist()
    for name, frequency in zip(model.forcing, omega, strict=True):
        if not math.isfinite(frequency) or frequency == 0:
            raise InputError(
                f"model.forcing.{name}: the frequency is {frequency:g} at the starting "
                "parameters. It must be finite and not zero."
            )
    if solve.T is not None:
        period = 2 * math.pi / abs(omega[0])
        if not math.isclose(solve.T, period, rel_tol=0.05):
            _leave_out(solve, ("T",), f"the forcing sets T = {period:.10g}")
        solve = replace(solve, T=None)
    if solve.rho is not None and _rho_is_imposed(model):
        rho = omega[-1] / (2 * math.pi if model.kind == "map" else omega[0])
        if not math.isclose(solve.rho, rho, rel_tol=1e-9):
            _leave_out(solve, ("rho",), f"the forcing sets rho = {rho:.12g}")
        solve = replace(solve, rho=None)
    return solve


def _start(start: Start, solve: Solve, model: Model) -> None:
    given = [key for key in STARTS if getattr(start, key) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise InputError(f"start: give exactly one of {', '.join(STARTS)}; found {found}.")
    if start.step is not None and start.run is None:
        raise InputError("start.step: this picks a point of start.run, which is not given.")
    for key, entries in (("guess", start.guess), ("simulate", start.simulate)):
        if entries is not None and len(entries) != len(model.state):
            raise InputError(
                f"start.{key}: expected one entry for each state, {len(model.state)} in all, "
                f"not {len(entries)}."
            )
    angles = dict.fromkeys(ANGLES[solve.object], 0.0)
    for i, guess in enumerate(start.guess or ()):
        evaluate(guess, {**model.parameters, **angles}, f"start.guess[{i + 1}]")


def _continuation(continuation: Continuation, job: Job, trim_marks: bool) -> Continuation:
    model, solve = job.model, job.solve
    vary = _adjustable(continuation.vary, model, "continuation.vary")
    if vary == "rho":
        lacking = {"orbit": "an orbit has no rho", "fixed-point": "a fixed point has no rho"}
        if solve.object in lacking or _rho_is_imposed(model):
            reason = lacking.get(solve.object, "the forcing sets rho")
            raise InputError(f"continuation.vary: {reason}. Vary a parameter.")
        if solve.free in ((), ("rho",)):
            raise InputError(
                "continuation.vary: to vary rho, name in solve.free the parameter that adjusts."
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
    first = solve.rho if vary == "rho" else model.parameters[vary]
    # A stored point brings its own starting value, which is not known here.
    if first is not None and job.start.run is None:
        low, high = sorted((first, continuation.to))
        outside = [mark for mark in marks if not low <= mark <= high]
        if outside and not trim_marks:
            raise InputError(
                f"continuation.marks: {outside[0]:.12g} is outside the range of {vary}, "
                f"from {first:.12g} to {continuation.to:.12g}."
            )
        marks = tuple(mark for mark in marks if low <= mark <= high)
    return replace(continuation, vary=vary, marks=marks)
