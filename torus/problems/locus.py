"""A stage that holds a solution at a bifurcation, by zero functions of its linearization."""

from abc import ABC, abstractmethod

from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method

from torus.discretization.equations import Evaluation, Gradient, Transfer


class Locus(ABC):
    kind: str
    zeros: tuple[str, ...]
    variable: str | None = None
    """The frequency that it brings, if any."""

    @abstractmethod
    def conditions(self, point: Evaluation, method: Method) -> dict[str, tuple[float, Gradient]]:
        """The value and the derivative of each of its zero functions."""

    @abstractmethod
    def on_finer_mesh(self, point: Evaluation, method: Method) -> tuple[Array, Transfer | None]:
        """Their values there, and the way there if the mesh may change."""
