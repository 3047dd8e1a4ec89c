"""Models for the tests of branches. As a script, it prints some branches, on any ranks."""

import json

import numpy as np
import pytest

import torus

CIRCLE = ["cos(2*pi*phi)", "sin(2*pi*phi)"]
SERIAL = {"engine": "scipy"}


def delayed_logistic(r=2.03, **options):
    """Return the delayed logistic map, whose fixed point gives birth to a curve at r = 2."""
    return torus.Map(["x", "y"], ["r*x*(1 - y)", "x"], {"r": r}, **options)


def normal_form(a, c=-1.0, turn=0.3137, twist=0.0):
    """Return a Neimark–Sacker normal form, with a quintic term.

    Its invariant circles of squared radius s have a + c s − s² = 0 and ρ = turn + twist · s.
    """
    let = {"s": "x^2 + y^2", "g": "1 + (a + c*s - s^2)/4", "w": "2*pi*(turn + twist*s)"}
    return torus.Map(
        ["x", "y"],
        ["g*(cos(w)*x - sin(w)*y)", "g*(sin(w)*x + cos(w)*y)"],
        {"a": a, "c": c, "turn": turn, "twist": twist},
        let=let,
        monitors={"size": "x^2 + y^2"},
    )


def circle_map(omega, k):
    """Return Arnold's circle map."""
    equation = "x + omega + k/(2*pi)*sin(2*pi*x)"
    return torus.Map(["x"], [equation], {"omega": omega, "k": k}, angles={"x": 1})


def stop_of(problem, *route, **options):
    """Follow a branch that must stop short, and return the StoppedShort."""
    with pytest.raises(torus.StoppedShort) as caught:
        problem.follow(*route, **options)
    return caught.value


def typed(branch):
    """Return the types of the special points of a branch, in order."""
    return [point.type for point in branch if point.type]


def birth(branch):
    """Return the only Neimark–Sacker point of a branch."""
    (point,) = branch.of_type("neimark-sacker")
    return point


def story(**options):
    """Go from a fixed point onto its curve and on to a resonance, and return numbers to compare."""
    model = delayed_logistic(1.9)
    points = torus.fixed_point(model, [0.5, 0.5], **options).follow("r", 2.1)
    stop = stop_of(torus.curve(model, birth(points), tolerance=1e-7, **options), "r", 2.2)
    values = np.concatenate([points["r"], stop.branch["r"]]).tolist()
    return {"r": values, "resonance": stop.details["resonance"]}


if __name__ == "__main__":
    from mpi4py import MPI

    numbers = story(engine="petsc")
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(numbers))
