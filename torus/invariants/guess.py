"""What a solve starts from: an approximate torus function, from formulas or from a solution.

A guess is a function u(φ, τ) of period 1 in all its angles, on which a flow moves along the
direction (ρ, 1). A solution v(φ, τ) follows the trajectories instead, so the two are related by

    v(φ, τ) = u(φ + ρτ, τ).

Unlike v, the function u stays meaningful when ρ is unknown or changes. The guesses of this file are
made of classes and partial functions, because a closure cannot be sent to other ranks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.interpolant import Parameterization
from torus.invariants.objects import InvariantObject
from torus.models import Model, evaluate
from torus.models.symbolic import from_sympy

# A solution suggests at most this many points in φ. Its own mesh may be far finer than it needs.
MOST_SUGGESTED_POINTS = 1000

GuessFormulas = Sequence[str | float] | Callable[..., Sequence[Array | float]]
"""One expression or number for each state, or a function of the object's angles that gives them."""


@dataclass(frozen=True)
class Guess:
    """An approximate torus function, with what is known of its frequencies."""

    function: Callable[[Array, Array], Array]
    """u(φ, τ): (K,), (K,) → (K, n), of period 1 up to whole periods of the angle states.

    With k > 1 angles φ, the first argument is (K, k).
    """
    rho: Any = None
    """The rotation number, a tuple of them for several angles φ, or None if it is unknown."""
    T: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    """Values that replace the model's."""
    points: int | None = None
    """A number of points in φ that resolves it."""
    times: Array | None = None
    """A mesh on [0, 1] in τ that resolves it."""
    measured: bool = False
    """Whether ρ and T belong to this function at these parameters, and are not just wished for."""
    remark: str = ""
    """What the user should know of how it was made."""

    def at(self, places: Array) -> Array:
        """Return the states (K, n) at K places, each of which is a row (φ…, τ)."""
        has_single_phi = places.shape[1] == 2
        phi = places[:, 0] if has_single_phi else places[:, :-1]
        return np.ascontiguousarray(self.function(phi, places[:, -1]))

    def frequencies(self, invariant: InvariantObject) -> dict[str, float]:
        """Return those of ρ and T that it knows, by the names that they have in this object."""
        rhos = () if self.rho is None else np.atleast_1d(self.rho).tolist()
        frequencies = dict(zip(invariant.rhos, rhos, strict=False))
        if self.T is not None:
            frequencies["T"] = self.T
        return frequencies


# From a single state.


def constant_guess(state: Array) -> Guess:
    """Return the guess of a fixed point or an equilibrium at this state (n,)."""
    return Guess(_Constant(state))


@dataclass(frozen=True)
class _Constant:
    """The function u(φ, τ) = state."""

    state: Array

    def __call__(self, phi: Array, tau: Array) -> Array:
        return np.tile(self.state, (len(phi), 1))


# From what a user writes.


def guess_from_formulas(given: GuessFormulas, invariant: InvariantObject) -> Guess:
    """Return the guess that a user's formulas describe. Their faults show when it is evaluated."""
    formulas = from_sympy(given)
    if isinstance(formulas, str):
        formulas = [formulas]
    return Guess(partial(_evaluate_formulas, formulas, invariant))


def _evaluate_formulas(
    formulas: GuessFormulas, invariant: InvariantObject, phi: Array, tau: Array
) -> Array:
    """Return the states (K, n) at the angles. Raises InputError if the formulas are faulty."""
    model = invariant.model
    all_angles = dict(zip(invariant.phi_angles, np.atleast_2d(phi.T), strict=False), tau=tau)
    angles = {name: all_angles[name] for name in invariant.angles}
    if model.vectors:
        return _evaluate_vector_formulas(formulas, model, angles, len(tau))
    if callable(formulas):
        states = list(formulas(*angles.values()))
    else:
        scope: dict[str, float | Array] = {**model.parameters, **angles}
        states = [
            evaluate(str(text), scope, f"start.guess[{i}]") for i, text in enumerate(formulas, 1)
        ]
    _require_entries(len(states), len(model.state))
    return np.stack([np.broadcast_to(x, tau.shape) for x in states], axis=1).astype(float)


def _evaluate_vector_formulas(
    formulas: GuessFormulas, model: Model, angles: Mapping[str, Array], count: int
) -> Array:
    """Return the states (count, n) of a model whose states are vectors.

    The entry of each state is an expression, or numbers as a model's function gives them: a scalar,
    or an array with a row for each component.
    """
    assert model.vectors is not None
    layout = model.layout
    entries: Any = formulas(*angles.values()) if callable(formulas) else formulas
    is_bare_state = len(layout.sizes) == 1 and np.ndim(entries) == 2
    entries = [entries] if is_bare_state else list(entries)
    _require_entries(len(entries), len(layout.sizes))

    texts = [entry if isinstance(entry, str) else "0" for entry in entries]
    # The nameless scalar gives the result `count` rows, even if the object has no angles.
    scope: dict[str, float | Array] = {**model.parameters, **angles, "": np.zeros(count)}
    from_texts = model.vectors.evaluate_states(texts, scope, "start.guess")
    numbers = [_numeric_part(*pair) for pair in zip(entries, layout.sizes, strict=True)]
    return from_texts + layout.joined(numbers, count, "start.guess")


def _numeric_part(entry: str | Array | float, size: int) -> Array | float:
    """Return a state's entry with a column for each of its components, or 0 for an expression."""
    if isinstance(entry, str):
        return 0.0
    return np.reshape(entry, (-1, 1)) if size == 1 else np.transpose(entry)


def _require_entries(count: int, states: int) -> None:
    if count != states:
        raise InputError(
            f"start.guess: expected one entry for each state, {states} in all, not {count}."
        )


# From a solution.


def guess_from_solution(function: Parameterization) -> Guess:
    """Return a solution of any discretization as a guess. The guess's function is collective."""
    invariant, values = function.invariant, function.values
    points = function.points_in_phi
    return Guess(
        partial(_sample_solution, function),
        rho=tuple(invariant.rotation(values))
        if invariant.has_rotation_vector
        else values.get("rho"),
        T=values.get("T"),
        parameters={name: values[name] for name in function.model.parameters},
        points=None if points is None else min(points, MOST_SUGGESTED_POINTS),
        measured=True,
    )


def _sample_solution(function: Parameterization, phi: Array, tau: Array) -> Array:
    """Return u(φ, τ) = v(φ − ρτ, τ) at this rank's angles. Collective.

    The solution takes the same angles on all ranks, so the ranks' requests are served in turn.
    """
    invariant, ranks = function.invariant, function.ranks
    rotation = invariant.rotation(function.values)
    for rank, (asked_phi, asked_tau) in enumerate(ranks.gather((phi, tau))):
        initial_phi = asked_phi.T - np.outer(rotation, asked_tau)
        angles = list(initial_phi[: len(invariant.phi_angles)])
        if invariant.has_time:
            angles.append(asked_tau)
        states = function(*angles)
        if rank == ranks.rank:
            local_states = np.broadcast_to(states, (len(tau), states.shape[-1]))
    return local_states
