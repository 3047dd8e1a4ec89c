"""Periodic orbits with jumps: an integrate-and-fire neuron, and a forced impact oscillator.

The neuron's period, its sensitivity and the phase response Z are compared with their closed forms.
The oscillator's sensitivities, from the adjoint, are compared with central differences.

    python scripts/hybrid_orbits.py        (about ten seconds)
"""

from math import log

import torus

# Small for the truncation error of a central difference, and large beside the solves' tolerance.
STEP = 1e-5

current = 1.5
neuron = torus.Hybrid(
    torus.Flow(["x"], ["I - x"], {"I": current}),
    {"spike": torus.Event("x - 1", direction=+1, jump={"x": 0})},
)
firing = torus.hybrid_orbit(neuron, simulate=[0.3]).solve()
print(f"Neuron x' = I - x, reset from 1 to 0, at I = {current}")
print(f"{'':14}{'computed':>16}{'closed form':>16}")
for label, computed, closed_form in [
    ("T", firing["T"], log(current / (current - 1))),
    ("d(T)/d(I)", firing["d(T)/d(I)"], -1 / (current * (current - 1))),
    ("Z(0)", firing.phase_response(0)[0], 1 / current),
]:
    print(f"{label:14}{computed:16.10f}{closed_form:16.10f}")

oscillator = torus.Hybrid(
    torus.Flow(
        ["x", "v"],
        ["v", "-2*zeta*v - x + a*cos(theta)"],
        {"zeta": 0.05, "a": 1.0, "omega": 2.0},
        forcing={"theta": "omega"},
    ),
    {"impact": torus.Event("x - gap", direction=+1, jump={"v": "-r*v"})},
    {"gap": 0.1, "r": 0.7},
)
problem = torus.hybrid_orbit(oscillator, simulate=[-1, 0], tolerance=1e-11)
orbit = problem.add_monitor("speed", "s1_v_end").solve()
print(f"\nImpact oscillator: events {orbit.events}, T = {orbit['T']:.10f}")
print(f"speed at impact {orbit['speed']:.10f}, multipliers {orbit.multipliers.round(8)}")
print(f"{'':18}{'adjoint':>16}{'differences':>16}")
for name, value in oscillator.parameters.items():
    above = problem.fix(**{name: value + STEP}).solve()["speed"]
    below = problem.fix(**{name: value - STEP}).solve()["speed"]
    difference = (above - below) / (2 * STEP)
    problem.fix(**{name: value})
    label = f"d(speed)/d({name})"
    print(f"{label:18}{orbit[label]:16.8f}{difference:16.8f}")
