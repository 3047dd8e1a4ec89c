"""A torus of the forced van der Pol oscillator whose amplitude is held while the damping grows.

    x'' − c(1 − x²)x' + x = a cos ωt

The frequency omega keeps the rotation number, and the forcing a keeps the root mean square of x.

    python scripts/held_amplitude.py        (about ten seconds)
"""

import torus

model = torus.Flow(
    ["x", "v"],
    ["v", "c*(1 - x^2)*v - x + a*cos(theta)"],
    {"a": 0.5, "c": 0.11, "omega": 1.617},
    forcing={"theta": "omega"},
)
guess = ["2*cos(2*pi*phi) - 0.3*cos(2*pi*tau)", "-2*sin(2*pi*phi) + 0.5*sin(2*pi*tau)"]
problem = torus.torus(model, guess, rho="golden", free="omega")
problem.add_average("square", "x^2").add_monitor("amplitude", "sqrt(square)")
problem.fix(amplitude=1.38).free("a")

print(f"{'c':>12}{'amplitude':>12}{'a':>12}{'omega':>12}{'d(a)/d(c)':>12}")
for point in problem.follow("c", 0.3):
    sensitivities = point.differentiate("a", fix=["rho", "amplitude"], free=["omega", "a"])
    row = (*point["c", "amplitude", "a", "omega"], sensitivities["a", "c"])
    print("".join(f"{value:12.8f}" for value in row))
