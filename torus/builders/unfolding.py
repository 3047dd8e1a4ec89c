"""The stages that pick one member of a conservative family, by unfolding its equations.

An *integral* is a function of the state that the motion keeps, and an *action* an area or a volume
that it keeps, such as ∮ p·dq along an angle. Each such quantity makes the invariance equations
R(v) = 0 singular in two ways. Their solutions come in a family. And one combination of them holds
for every v, since the quantity cannot drift in a return. The remedy, as in Muñoz-Almaraz et al.
(2003), is to solve

    R(v) + ε D(v) = 0

with a further unknown ε, the *unfolding parameter*. The direction D would make the quantity drift,
so ε comes out as zero. The new unknown raises the *deficit*, the number of quantities that must be
held, by one. So one more is held, which picks the member:

- for an integral, its level;
- for the action of an angle φ, the rotation number ρ of that angle.

Integrals are declared in the model, and are unfolded at once. Actions are only detected, and are
unfolded just before a solve, if the user has not dealt with them. A simulation gives ρ only
roughly, so a first solve finds the member through its initial state, and that member's ρ is held.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self, cast

import numpy as np
from torus_solvers.arrays import Array

from torus.bifurcations.bifurcation import Birth
from torus.builders.conserving import (
    THROUGH,
    angles_with_actions,
    independent_integrals,
    pin_to_state,
    sample_inputs,
    state_inputs,
)
from torus.builders.problem import Problem
from torus.builders.starting import Beginning
from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.invariants.unfolding import UNFOLDING_PREFIX
from torus.models.conservation import require_conserved
from torus.models.function import Values
from torus.models.initial import initial_state
from torus.results.solution import Solution


class UnfoldingProblem(Problem):
    """The part of an invariant object's problem that deals with what its model conserves.

    It adds no stage if the model conserves nothing. A subclass sets the first three attributes, and
    then calls `_hold_integrals`.
    """

    _invariant: InvariantObject
    _guess: Beginning
    _holders: dict[str, str]
    """For each ρ that the user holds, the parameter that adjusts to it."""

    _actions: tuple[str, ...] = ()
    """The angles with an action, which are unfolded just before a solve."""
    _initial_state: Array | None = None
    """The state (n,) through which the member is to pass, if the user gave one."""
    _usually_held: tuple[str, ...] | None = None
    """What is held in the sensitivities, if a continuation holds something else."""

    def _hold_integrals(
        self, start: Guess | Solution, initial: Sequence[float] | None, values: Values
    ) -> dict[str, float]:
        """Unfold and hold the independent integrals, and note the actions. Collective.

        `start` is the guess, or the solution from which the problem sets out. `initial` is the
        user's initial condition, if any, and `values` has the parameters.

        Returns the level of each integral: the one stored with a solution, or else its value at the
        initial condition, or else its mean over the start. Raises InputError for an integral that
        the equations do not conserve.
        """
        invariant = self._invariant
        model = invariant.model
        may_have_actions = bool(invariant.free_rhos) and not self._holders and not invariant.locked
        if not model.integrals and not may_have_actions:
            return {}
        inputs = sample_inputs(invariant, start)
        p = model.vector(values)
        require_conserved(model, inputs, p)
        integrals = independent_integrals(invariant, inputs, p, isinstance(self._guess, Birth))
        self._unfold(integrals)
        if may_have_actions:
            self._actions = angles_with_actions(self._invariant, inputs, p)

        if initial is not None:
            if model.vectors:
                self._initial_state = initial_state(model, initial, "start")
            else:
                self._initial_state = np.array(initial, float, ndmin=1)
            inputs = state_inputs(model, self._initial_state)
        stored = start.values if isinstance(start, Solution) else {}
        levels = {
            name: stored.get(name, float(model.monitors[name].value(inputs, p).mean()))
            for name in integrals
        }
        self.fix(**levels)
        return levels

    def _unfold(self, names: Sequence[str]) -> None:
        """Add a term εD and its unknown ε for each of these integrals, or angles with an action."""
        self._invariant = replace(self._invariant, unfolded=(*self._invariant.unfolded, *names))
        self._declare_variables({UNFOLDING_PREFIX + name: 0.0 for name in names})

    def _prepared(self, vary: str | None) -> Self:
        """Return a copy with its actions unfolded, and with room to hold `vary`. Collective."""
        problem = copy(self)
        if self._actions and not self._user_may_unfold():
            problem._hold_actions()
        if vary and problem._invariant.unfolded:
            problem._release_for(vary, (*self._invariant.free_rhos, *self._invariant.unfolded))
        return problem

    def _user_may_unfold(self) -> bool:
        """Return whether the user has freed a parameter or added an equation.

        Either may already serve to unfold an action, so the actions are then left alone.
        """
        has_free_parameter = any(name not in self.held for name in self._parameters)
        has_users_equation = any(
            not name.startswith(("phase.", "forcing.")) for name in self._stages.zeros
        )
        return has_free_parameter or has_users_equation

    def _hold_actions(self) -> None:
        """Unfold the actions, and hold as many of their ρ as the deficit asks for. Collective."""
        invariant = self._invariant
        rhos = [invariant.rhos[invariant.phi_angles.index(angle)] for angle in self._actions]
        unheld_rhos = [name for name in rhos if name not in self.held]
        self._unfold(self._actions)
        missing = self.deficit - len(self.held)
        member_is_open = unheld_rhos == rhos and missing == len(rhos)
        if self._initial_state is not None and member_is_open:
            member = self._solve_through(self._initial_state)
            solved = {name: member[name] for name in self._stages.variables}
            self._guess = member
            self._stages = replace(self._stages, values={**self._stages.values, **solved})
        self.fix(unheld_rhos[:missing])

    def _solve_through(self, state: Array) -> Solution:
        """Solve for the member of the family that passes through a state (n,). Collective.

        The actions must be unfolded already. Their ρ stay free, and a pin at the state supplies the
        missing equations. It also takes the place of the phase conditions.
        """
        p = self._invariant.model.vector(self._stages.values)
        guess, pin = pin_to_state(self._invariant, cast(Guess, self._guess), state, p)
        pinned = copy(self)
        pinned._guess = guess
        pinned._invariant = replace(self._invariant, pin=pin)
        pinned._actions = ()
        across = [name for name in pin.normals if name.startswith(THROUGH)]
        pinned._declare_functions(across, is_zero=True)
        return pinned.solve()

    def _release_for(self, vary: str, candidates: Sequence[str]) -> None:
        """Free the first candidate that is held, if `vary` could not be held as well.

        A quantity such as T can pick a member of the family in the place of a ρ or of a level.
        """
        if vary in self.held or len(self.held) != self.deficit:
            return
        self._usually_held = self.held
        self.free([name for name in candidates if name in self.held][:1])
