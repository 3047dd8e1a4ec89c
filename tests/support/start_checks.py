"""Models, and independent checks of invariance, for the tests of starting guesses."""

import numpy as np
from scipy.integrate import solve_ivp

from torus.models import Flow, Map

GOLDEN = (5**0.5 - 1) / 2


def delayed_logistic(r):
    return Map(["x", "y"], ["r*x*(1 - y)", "x"], {"r": r})


def circle_map(a, K, reduced=False):
    image = "x + a + K/(2*pi)*sin(2*pi*x)"
    equation = f"atan2(sin(2*pi*({image})), cos(2*pi*({image})))/(2*pi)" if reduced else image
    return Map(["x"], [equation], {"a": a, "K": K}, angles={"x": 1})


def van_der_pol(mu, speed=1.0):
    return Flow(["x", "v"], ["s*v", "s*(mu*(1 - x^2)*v - x)"], {"mu": mu, "s": speed})


def forced_van_der_pol(c, a, omega, speed=1.0):
    equations = ["s*v", "s*(c*(1 - x^2)*v - x) + a*cos(theta)"]
    parameters = {"c": c, "a": a, "omega": omega, "s": speed}
    return Flow(["x", "v"], equations, parameters, forcing={"theta": "omega"})


def langford(speed=1.0):
    """At these parameters ρ = 1 − golden and T = 1.795195802051."""
    equations = [
        "s*((z - 0.7)*x - 3.5*y)",
        "s*(3.5*x + (z - 0.7)*y)",
        "s*(0.6 + z - z^3/3 - (x^2 + y^2)*(1 + k*z) + 0.04*z*x^3)",
    ]
    return Flow(["x", "y", "z"], equations, {"k": 0.4655579797424, "s": speed})


def values_of(model):
    return np.array(list(model.parameters.values()), float)


def rates_of(model):
    return model.frequencies.value(np.empty((1, 0)), values_of(model))[0]


def iterates(model, state, count):
    states = [np.array(state, float)]
    for k in range(count):
        point = np.r_[states[-1], k * rates_of(model)]
        states.append(model.rhs.value(point[None], values_of(model))[0])
    return np.array(states)


def integrate(model, state, duration, phases=0.0):
    p, rates = values_of(model), rates_of(model)

    def velocity(t, x):
        return model.rhs.value(np.r_[x, phases + rates * t][None], p)[0]

    options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    return solve_ivp(velocity, (0, duration), state, **options)


def curve_defect(model, guess, lifted=True):
    """max |M(u(φ)) − u(φ + ρ)| over the range of each state."""
    phi = np.linspace(-1, 2, 1001)
    u = guess.function(phi, 0 * phi)
    points = np.column_stack([u] + [2 * np.pi * phi] * len(model.forcing))
    misses = model.rhs.value(points, values_of(model)) - guess.function(phi + guess.rho, 0 * phi)
    if not lifted:
        misses -= np.rint(misses)
    return np.abs(misses / np.maximum(np.ptp(u, axis=0), 1e-2)).max()


def flow_defect(model, guess, fraction=1.3):
    """max |x(t) − u(φ + ρt/T, τ + t/T)| along trajectories that start on the guess."""
    worst = 0.0
    for phi, tau in [(0.1, 0.0), (0.45, 0.3), (0.8, 0.7)]:
        s = np.linspace(0, fraction, 40)
        u = guess.function(phi + (guess.rho or 0) * s, tau + s)
        phases = 2 * np.pi * np.array([tau, phi])[: len(model.forcing)]
        x = integrate(model, u[0], fraction * guess.T, phases).sol(s * guess.T).T
        worst = max(worst, np.abs(x - u).max())
    return worst
