"""The problems behind the runs in data/format-1, and the answers that are recorded beside them.

Each run was written once, by the first version that could store it, and is never written again.
Its answers.json holds what that version gave for `answers`, and for the rest of an interrupted run.
"""

import numpy as np

import torus

ANGLES = np.array([0.0, 0.3, 0.85])


def cycle(**options):
    flow = torus.Flow(["x", "v"], ["v", "mu*(1 - x^2)*v - k*x"], {"mu": 0.7, "k": 1.0})
    guess = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)"]
    return torus.orbit(flow, guess, T=6.3, engine="scipy", **options)


def held_amplitude():
    """With a followed monitor, so that the order of the slopes differs from that of the values."""
    problem = cycle(tolerance=1e-6).add_average("square", "x^2")
    problem.add_monitor("amplitude", "sqrt(square)").add_variables(half=3)
    return problem.add_zero("halved", "2*half - T").fix(amplitude=1.43).free("mu")


def circle():
    problem = torus.Problem(engine="scipy", tolerance=1e-11).add_variables(x=1).add_parameters(a=0)
    return problem.add_zero("circle", "x^2 + a^2 - 1").add_monitor("area", "x*a")


def neuron():
    flow = torus.Flow(["x"], ["I - x"], {"I": 1.5})
    system = torus.Hybrid(flow, {"spike": torus.Event("x - 1", +1, {"x": 0})})
    return torus.hybrid_orbit(system, [0.3], engine="scipy")


def bouncing():
    flow = torus.Flow(
        ["x", "v"], ["v", "-x - v/5 + a*cos(theta)"], {"a": 1.0}, forcing={"theta": 2}
    )
    system = torus.Hybrid(flow, {"impact": torus.Event("x", -1, {"v": "-r*v"})}, {"r": 0.8})
    return torus.hybrid_orbit(system, [0.5, 0], engine="scipy").add_average("square", "x^2")


# Name: the problem, and the arguments of torus.run.
PROBLEMS = {
    "fixed-mesh": (lambda: cycle(intervals=np.linspace(0, 1, 13) ** 1.2, degree=5), {}),
    "added-stages": (held_amplitude, {"vary": "amplitude", "to": 1.45, "folds": ["half"]}),
    "algebraic": (circle, {"vary": "a", "to": 0.8, "marks": [0.6], "max_step": 0.2}),
    "hybrid-orbit": (bouncing, {"vary": "r", "to": 0.7, "marks": [0.75]}),
    "hybrid-values": (neuron, {}),
}


def answers(point):
    """What a user can ask of a stored point."""
    found = {"row": point.row, "warnings": point.warnings, "newton": point.newton_residuals}
    table = point.sensitivities.table
    found["eta"] = {of: point.sensitivities.eta(of) for of in table}
    if "mesh.intervals" in point.row and "error.lyapunov" not in point.row:
        return found
    again = point.differentiate(list(table))
    found["again"] = {of: again.eta(of) for of in table}
    if "error.lyapunov" in point.row:
        angles = [ANGLES] * sum(name in point.row for name in ("rho", "T"))
        found["states"] = point(*angles).tolist()
        found["adjoints"] = {of: point.adjoint(of, *angles).tolist() for of in table}
        found["spectrum"] = point.spectrum().summary()
    return found
