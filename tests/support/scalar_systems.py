"""The base of test systems that have scalars as their only unknowns."""

from torus_solvers.nonlinear.system import MeshCheck, System
from torus_solvers.parallel.ranks import Ranks


class ScalarSystem(System):
    """A system without states, so with nothing to anchor or refine. Subclasses add `linearize`."""

    def __init__(self):
        self.ranks = Ranks()
        self.tolerance = 1e-11

    def weights(self):
        return 1.0

    def anchored(self, u):
        return self

    def recentred(self, u):
        return None

    def check(self, u, linearization, correction):
        return MeshCheck(0.0)
