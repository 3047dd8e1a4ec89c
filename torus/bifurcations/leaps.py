"""Leaps along a branch of curves or tori, to a point at which ρ is held.

A step in the varied unknown may land inside a resonance, where there is no solution. A step to an
irrational ρ cannot. The safest are the *noble* numbers, whose continued fractions end in ones: they
are the hardest to approximate by fractions.
"""

import numpy as np
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.newton import Pin, converge

from torus.problems.system import StagedSystem

# The distances in ρ to try beyond a resonance, in order, as multiples of the distance before it.
LEAP_DISTANCES = (1.0, 2.0, 0.5, 4.0)
# What needs this many times the points of the near side is no smooth continuation of it.
MOST_LEAP_GROWTH = 16
# The continued fraction 1/(1 + 1/(1 + …)).
GOLDEN_MEAN = (5**0.5 - 1) / 2


def noble_number(p: int, q: int, distance: float) -> float:
    """Return a noble number near p/q + distance, on the same side of p/q.

    With the Farey neighbour p′/q′ on that side, the numbers (tp + p′)/(tq + q′) lie 1/q(tq + q′)
    from p/q. They are noble if t is a positive integer plus the golden mean.
    """
    side = 1 if distance > 0 else -1
    neighbour_q = -side * pow(p, -1, q) % q
    wanted_t = (1 / abs(q * distance) - neighbour_q) / q
    t = max(round(wanted_t - GOLDEN_MEAN), 1) + GOLDEN_MEAN
    return p / q + side / (q * (q * t + neighbour_q))


def leap_to_rho(
    stepper: Stepper, state: BranchState, system: StagedSystem, guess: Vector, rho: float
) -> BranchStep:
    """Solve `system` from a guess with ρ held at `rho`, and make that the point after `state`.

    Raises NumericalError if Newton's method fails. Collective.
    """
    index = system.stages.unknowns.index("rho")
    is_rho = np.arange(len(guess.scalars)) == index
    guess = Vector(guess.states, np.where(is_rho, rho, guess.scalars))
    anchored = system.anchored(guess)
    solution = converge(anchored, guess, Pin(index), damped=True, observer=stepper.observer)
    return stepper.point(state, solution, state.tangent, state.step, correction=None)
