"""Users' stages on invariant objects, against finite differences. It also runs under mpirun."""

import numpy as np
from numpy.testing import assert_allclose

import torus

CIRCLE = ["cos(2*pi*phi)", "sin(2*pi*phi)"]


def curve():
    model = torus.Map(
        ["x", "y"],
        ["g*(cos(w)*x - sin(w)*y) + e*x^2", "g*(sin(w)*x + cos(w)*y)"],
        {"mu": 0.3, "w": 3.88, "e": 0.05},
        let={"g": "1 + mu - 0.3*(x^2 + y^2)"},
    )
    problem = torus.curve(model, CIRCLE, rho="golden", free="w", tolerance=1e-11)
    problem.add_average("size", "x^2 + y^2").add_monitor("amplitude", "sqrt(size)")
    return problem.fix(amplitude=1.1).free("mu"), {"amplitude": 1.1, "e": 0.05}, ["mu", "w", "size"]


def orbit():
    model = torus.Flow(["x", "v"], ["v", "(mu - x^2)*v - k*x"], {"mu": 0.5, "k": 1.0})
    problem = torus.orbit(
        model, ["1.4*cos(2*pi*tau)", "-1.4*sin(2*pi*tau)"], T=6.3, tolerance=1e-11
    )
    problem.add_average("size", lambda x, p: x[0] ** 2).add_parameters(ratio=6.0)
    problem.add_zero("tuning", "T - ratio*size").free("k")
    return problem, {"mu": 0.5, "ratio": 6.0}, ["k", "T", "size"]


def forced_torus():
    model = torus.Flow(
        ["x", "v"],
        ["v", "c*(1 - x^2)*v - x + a*cos(theta)"],
        {"a": 0.5, "c": 0.11, "omega": 1.617},
        forcing={"theta": "omega"},
    )
    guess = ["2*cos(2*pi*phi) - 0.3*cos(2*pi*tau)", "-2*sin(2*pi*phi) + 0.5*sin(2*pi*tau)"]
    problem = torus.torus(model, guess, rho="golden", free="omega", q=34, intervals=10)
    problem.add_average("size", "x^2").fix(size=1.9).free("a")
    return problem, {"size": 1.9, "c": 0.11}, ["a", "omega"]


def check_against_differences(build):
    problem, held, responding = build()
    solution, h = problem.solve(), 1e-4
    found = solution.differentiate(responding, fix=problem.held, free=responding)
    for name, value in held.items():
        up, down = (problem.fix(**{name: value + step}).solve() for step in (h, -h))
        problem.fix(**{name: value})
        assert solution[name] == value
        expected = (up[responding] - down[responding]) / (2 * h)
        assert_allclose(found[responding, name], expected, rtol=2e-6, atol=1e-7)
    forward = solution.differentiate(responding, fix=problem.held, free=responding, direct=True)
    names = list(found.table[responding[0]])
    assert_allclose(forward[responding, names], found[responding, names], rtol=1e-6, atol=1e-8)
    return solution


def check_a_hybrid_orbit():
    neuron = torus.Flow(["x"], ["I - x"], {"I": 1.5})
    system = torus.Hybrid(neuron, {"spike": torus.Event("x - 1", +1, {"x": 0})})
    assert_allclose(torus.hybrid_orbit(system, [0]).solve()["T"], np.log(3), rtol=1e-9)


if __name__ == "__main__":
    for build in (curve, orbit, forced_torus):
        check_against_differences(build)
    check_a_hybrid_orbit()
    print("checked")
