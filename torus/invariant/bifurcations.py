"""Test functions whose zeros are bifurcations of fixed points and periodic orbits."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torus.invariant.evaluation import InvariantEvaluation


def bifurcation_tests(point: "InvariantEvaluation") -> dict[str, float]:
    return {}
