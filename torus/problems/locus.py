"""The interface of a locus: a stage that holds a solution at a bifurcation.

A locus adds scalar zero functions of the solution's linearization, which vanish where that has a
critical mode. One more parameter then responds, so that a continuation traces the bifurcation in
two parameters.
"""

from abc import ABC, abstractmethod

from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method

from torus.discretization.equations import Evaluation, Gradient, Transfer


class Locus(ABC):
    """The defining equations of one kind of bifurcation. Methods are collective."""

    kind: str
    """The type of the points that it follows, such as "fold"."""
    zeros: tuple[str, ...]
    """The names of its zero functions."""
    variable: str | None = None
    """The name of the critical mode's frequency, if that is a further unknown."""

    @abstractmethod
    def conditions(self, point: Evaluation, method: Method) -> dict[str, tuple[float, Gradient]]:
        """Return the value and the gradient of each zero function at a point, by name."""

    @abstractmethod
    def on_finer_mesh(self, point: Evaluation, method: Method) -> tuple[Array, Transfer | None]:
        """Evaluate the zero functions on a finer mesh, to estimate their error on this one.

        Returns their values in the order of `zeros`, and the transfer to the finer mesh, which is
        None if the mesh may not change.
        """
