"""The settling loop: follow a trajectory until its transient has died out.

The trajectory is sampled in *stretches*, each of which begins where the last one ended and is
usually longer. Each is examined on its own, so that all before it counts as the transient.

The `Integrator` says how the state moves, and the `Observer` says what is looked for.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from torus_solvers.arrays import Array

from torus.simulation.integrator import Integrator

Attractor = TypeVar("Attractor")


class Sampling(NamedTuple):
    """How a stretch is sampled: in so many intervals, each of the time `step`."""

    intervals: int
    step: float


@dataclass
class Stretch:
    """Evenly spaced states (K, n), from the time `start` on.

    The observer owns them. It may overwrite them, and delete them to free their memory.
    """

    states: Array
    start: float
    step: float


class Observer(ABC, Generic[Attractor]):
    """What looks at the stretches of one trajectory, and decides what it has settled on."""

    most_stretches: int

    @abstractmethod
    def begin_stretch(self) -> Sampling:
        """Prepare for a stretch that is about to be run, and return how to sample it."""

    @abstractmethod
    def examine(self, stretch: Stretch) -> Attractor | None:
        """Return the attractor if the latest stretch shows it well enough, and otherwise None.

        Raises NumericalError, with a diagnosis, if the trajectory clearly does something else.
        """

    @abstractmethod
    def lengthen(self) -> bool:
        """Plan the stretch after an inconclusive one, and return whether it can be run."""

    @abstractmethod
    def conclude(self) -> Attractor:
        """Return the best that inconclusive stretches offer, or raise NumericalError."""

    def deserves_overtime(self) -> bool:
        """Return whether the next stretch should be run even if the work allowed is spent."""
        return False


def settle(integrator: Integrator, observer: Observer[Attractor]) -> Attractor:
    """Run stretches until the observer recognizes an attractor, and return that.

    When the stretches or the integrator's work are spent, the observer must conclude from what it
    has seen. Raises the NumericalError of either, which says what the trajectory does instead.
    """
    for _ in range(observer.most_stretches):
        # No name holds the stretch here, so its states need not outlive the examination.
        attractor = observer.examine(_run_stretch(integrator, observer.begin_stretch()))
        if attractor is not None:
            return attractor
        if not observer.lengthen():
            break
        if integrator.is_exhausted and not observer.deserves_overtime():
            break
    return observer.conclude()


def _run_stretch(integrator: Integrator, sampling: Sampling) -> Stretch:
    start = integrator.time
    states = integrator.sample(sampling.intervals, sampling.step)
    return Stretch(states, start, sampling.step)
