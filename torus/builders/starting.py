"""From what a user gives as the start of an invariant object, to a guess with its frequencies.

*Rough* frequencies are the ρ and T that the user gave, by name. The modules that simulate or that
read samples are imported only when they are used, since most starts need none of them.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.bifurcations.bifurcation import Birth
from torus.invariants.frequency_fit import suggested_frequencies
from torus.invariants.guess import Guess, GuessFormulas, guess_from_formulas
from torus.invariants.guess_checks import check_guess, oriented
from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.models.function import Values
from torus.models.initial import initial_state
from torus.models.size import is_large
from torus.problems.forcing import ForcingEquations
from torus.results.solution import Solution
from torus.starts.states import guess_from_state

Beginning = Guess | Solution | Birth
"""What a first solve starts from: a function, an earlier solution, or a bifurcation point."""


class StartArguments(NamedTuple):
    """The arguments of a problem that describe its start. One of the first four must be given."""

    guess: GuessFormulas | Beginning | None
    simulate: Sequence[float] | None
    state: Sequence[float] | None
    samples: Array | str | os.PathLike[str] | None
    times: Array | None


def first_guess(
    invariant: InvariantObject, ranks: Ranks, arguments: StartArguments, rough: Values
) -> Beginning:
    """Turn the start that the user gave into a guess, if it is not yet one. Collective.

    Only the root rank deals with `simulate` and `samples`. Raises InputError unless there is
    exactly one start, of a kind that suits the object.
    """
    guess, simulate, state, samples, times = arguments
    starts = [start for start in (guess, simulate, state, samples) if start is not None]
    if len(starts) != 1:
        raise InputError("Give exactly one of guess, simulate, state and samples to start from.")
    if isinstance(guess, Guess | Solution | Birth):
        return guess
    if guess is not None:
        return guess_from_formulas(guess, invariant)
    if state is not None:
        return guess_from_state(invariant, state, rough.get("T"))
    if simulate is not None:
        return ranks.on_root(lambda: _simulated_guess(invariant, simulate, rough))

    assert samples is not None
    _require_samples_usable(invariant)
    from torus.starts.sample_files import guess_from_source

    return ranks.on_root(
        lambda: guess_from_source(
            invariant.model.dense(),
            samples,
            times,
            invariant.kind,
            rough.get("rho"),
            rough.get("T"),
        )
    )


def _require_samples_usable(invariant: InvariantObject) -> None:
    """Raise InputError if no guess of this object can be fitted to samples."""
    if invariant.kind == "equilibrium":
        raise InputError("Samples start no equilibrium. Give its rough state as the guess.")
    if invariant.has_rotation_vector or invariant.model.delays or is_large(invariant.model):
        raise InputError(
            "Samples start only small models without algebraic equations or delays, and no torus "
            "with a rotation vector. Use a guess, a simulation or a stored point."
        )


def _simulated_guess(invariant: InvariantObject, initial: Any, rough: Values) -> Guess:
    """Simulate from an initial condition, and return a guess of the object on which it settles."""
    model = invariant.model
    if model.vectors:
        initial = initial_state(model, initial, "start.simulate")
    large = bool(model.vectors) if model.delays else is_large(model)
    settle = partial(_settle, invariant, rough, large)
    if not model.delays:
        return settle(model if large else model.dense(), initial)

    _require_causal_delays(model, model.parameters)
    from torus.starts.histories import guess_from_history

    return guess_from_history(model, initial, large, settle)


def _settle(
    invariant: InvariantObject, rough: Values, large: bool, model: Model, initial: Any
) -> Guess:
    """Simulate `model` by the method that suits the object and the size, and return the guess.

    The model is the object's own in the form that is integrated. For a delay equation,
    `guess_from_history` supplies that form.
    """
    if invariant.has_rotation_vector:
        from torus.starts.higher import guess_of_higher_torus

        return guess_of_higher_torus(replace(invariant, model=model), initial, rough, large)
    rho = rough.get("rho")
    T = rough.get("T")
    if large:
        from torus.starts.large import guess_from_large_simulation

        return guess_from_large_simulation(model, initial, invariant.kind, rho, T)
    from torus.starts.simulation import guess_from_simulation

    return guess_from_simulation(model, initial, invariant.kind, rho, T)


def starting_values(
    invariant: InvariantObject, guess: Beginning, rough: Values
) -> tuple[Beginning, dict[str, float]]:
    """Return the start, and the values of all parameters and frequencies that go with it.

    A `Guess` is checked, and reversed in any angle in which it runs against the motion. The
    frequencies that nothing tells are fitted to it. Raises InputError for a start that cannot be
    meant.
    """
    model = invariant.model
    values = _known_values(invariant, guess, rough)
    _require_causal_delays(model, values)
    if model.forcing:
        values |= _imposed_frequencies(invariant, values)
    if not isinstance(guess, Guess):
        return guess, values
    check_guess(invariant, guess, values)
    guess = oriented(invariant, guess, values)
    if any(name not in values for name in invariant.frequencies):
        values |= suggested_frequencies(invariant, guess, values)
    if "T" in values and values["T"] <= 0:
        raise InputError("start.guess: it runs across the flow. Give a rough T.")
    return guess, values


def _known_values(invariant: InvariantObject, guess: Beginning, rough: Values) -> dict[str, float]:
    """Return the parameters, and those frequencies that the user or the start tells.

    The start's values prevail, except for frequencies of a guess that were not measured on it.
    """
    requested = {**invariant.model.parameters, **rough}
    if isinstance(guess, Guess):
        frequencies = guess.frequencies(invariant)
        values = {**frequencies, **requested, **guess.parameters}
        return values | frequencies if guess.measured else values
    stored = guess.values if isinstance(guess, Solution) else guess.values()
    names = (*requested, *invariant.frequencies)
    return requested | {name: stored[name] for name in names if name in stored}


def _imposed_frequencies(invariant: InvariantObject, values: Values) -> dict[str, float]:
    """Return the ρ and T that forcing sets. Raises InputError unless they are finite and T > 0."""
    forcing = ForcingEquations(invariant)
    with np.errstate(all="ignore"):
        frequencies, _ = forcing.imposed_frequencies(invariant.model.vector(values))
    if not np.isfinite(frequencies).all() or (invariant.is_flow and frequencies[0] <= 0):
        raise InputError("model.forcing: frequencies must be finite, and the first positive.")
    return dict(zip(forcing.names, frequencies.tolist(), strict=True))


def _require_causal_delays(model: Model, parameters: Values) -> None:
    """Raise InputError if a delay is negative or not finite at these parameters."""
    for delay in model.lags(model.vector(parameters)).tolist():
        if not 0 <= delay < np.inf:
            raise InputError(
                f"model.equations: a delay is {delay:g} at the starting parameters. It must be "
                "finite and not negative, since the future cannot act on the present."
            )
