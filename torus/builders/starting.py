"""From what a user gives as the start of an invariant object, to a guess with its frequencies."""

from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.bifurcations.bifurcation import Birth
from torus.invariants.guess import Guess, guess_from
from torus.invariants.objects import InvariantObject
from torus.invariants.probing import check_guess, oriented, suggested_frequencies
from torus.models import Model
from torus.models.function import Values
from torus.models.initial import initial_state
from torus.models.size import is_large
from torus.problems.forcing import Imposed
from torus.results.solution import Solution
from torus.starts.states import guess_from_state

Beginning = Guess | Solution | Birth


def given_start(
    invariant: InvariantObject,
    ranks: Ranks,
    guess: Any,
    simulate: Any,
    state: Any,
    samples: Any,
    times: Any,
    wanted: Values,
) -> Beginning:
    """`wanted` has the rough frequencies."""
    if sum(start is not None for start in (guess, simulate, state, samples)) != 1:
        raise InputError("Give exactly one of guess, simulate, state and samples to start from.")
    if state is not None:
        return guess_from_state(invariant, state, wanted.get("T"))
    if guess is not None:
        return (
            guess if isinstance(guess, Guess | Solution | Birth) else guess_from(guess, invariant)
        )
    model = invariant.model
    if simulate is not None:
        return ranks.on_root(lambda: _simulated(invariant, simulate, wanted))
    if invariant.kind == "equilibrium":
        raise InputError("Samples start no equilibrium. Give its rough state as the guess.")
    if invariant.is_higher or model.delays or is_large(model):
        raise InputError(
            "Samples start only small models without algebraic equations or delays, and no torus "
            "with a rotation vector. Use a guess, a simulation or a stored point."
        )
    from torus.starts.sample_files import guess_from_source

    rough = (invariant.kind, wanted.get("rho"), wanted.get("T"))
    return ranks.on_root(lambda: guess_from_source(model.dense(), samples, times, *rough))


def _simulated(invariant: InvariantObject, initial: Any, wanted: Values) -> Guess:
    model = invariant.model
    if model.vectors:
        initial = initial_state(model, initial, "start.simulate")
    large = bool(model.vectors) if model.delays else is_large(model)

    def settle(model: Model, initial: Any) -> Guess:
        if invariant.is_higher:
            from torus.starts.higher import guess_of_higher_torus

            return guess_of_higher_torus(replace(invariant, model=model), initial, wanted, large)
        rough = (invariant.kind, wanted.get("rho"), wanted.get("T"))
        if large:
            from torus.starts.large import guess_from_large_simulation

            return guess_from_large_simulation(model, initial, *rough)
        from torus.starts.simulation import guess_from_simulation

        return guess_from_simulation(model, initial, *rough)

    if model.delays:
        _require_lags(model, model.vector(model.parameters))
        from torus.starts.histories import guess_from_history

        return guess_from_history(model, initial, large, settle)
    return settle(model if large else model.dense(), initial)


def starting_values(
    invariant: InvariantObject, guess: Beginning, wanted: Values
) -> tuple[Beginning, dict[str, float]]:
    """The start, checked and oriented, and the parameters, ρ and T that go with it."""
    model = invariant.model
    values = {**model.parameters, **wanted}
    if not isinstance(guess, Guess):
        known = dict(guess.values if isinstance(guess, Solution) else guess.values())
        values |= {k: known[k] for k in (*values, *invariant.frequencies) if k in known}
    else:
        known = guess.frequencies(invariant)
        values = {**known, **values, **guess.parameters, **(known if guess.measured else {})}
    _require_lags(model, model.vector(values))
    if model.forcing:
        imposed = Imposed(invariant)
        with np.errstate(all="ignore"):
            found = imposed.imposed(model.vector(values))[0]
        if not np.isfinite(found).all() or (invariant.is_flow and found[0] <= 0):
            raise InputError("model.forcing: frequencies must be finite, and the first positive.")
        values |= dict(zip(imposed.names, found.tolist(), strict=True))
    if isinstance(guess, Guess):
        check_guess(invariant, guess, values)
        guess = oriented(invariant, guess, values)
        if not values.keys() >= set(invariant.frequencies):
            values |= suggested_frequencies(invariant, guess, values)
        if values.get("T", 1.0) <= 0:
            raise InputError("start.guess: it runs across the flow. Give a rough T.")
    return guess, values


def _require_lags(model: Model, p: Array) -> None:
    for lag in model.lags(p).tolist():
        if not 0 <= lag < np.inf:
            raise InputError(
                f"model.equations: a delay is {lag:g} at the starting parameters. It must be "
                "finite and not negative, since the future cannot act on the present."
            )
