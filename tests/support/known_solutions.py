"""Rigid rotations seen through random changes of coordinates, whose solutions are known exactly.

`python tests/known_solutions.py 1000` compares error.estimate with the true error on so many.
"""

import sys
from functools import cache

import numpy as np

import torus

KINDS = ("curve", "orbit", "forced curve", "torus")
# Two shears take (u, w) to (x, y). Each is undone by changing a sign.
UNDO = {"w": "y - c*sin(d*x + e)", "u": "x - a*sin(b*w + f)", "r": "u^2 + w^2"}
NAMES = ("a", "b", "c", "d", "e", "f", "rate", "om", "nu")


@cache
def model_of(kind):
    values = dict.fromkeys(NAMES, 1.0)
    if "curve" in kind:
        gain, forcing = "(1 + rate*(1 - r)/4)", {}
        u, w = f"{gain}*(cos(om)*u - sin(om)*w)", f"{gain}*(sin(om)*u + cos(om)*w)"
        if kind == "forced curve":
            u, w = (
                f"{g}(t + om) + (1 - rate/2)*({z} - {g}(t))"
                for g, z in (("cos", "u"), ("sin", "w"))
            )
            forcing = {"t": "om"}
        let = UNDO | {"W": w, "X": f"{u} + a*sin(b*W + f)"}
        return torus.Map(["x", "y"], ["X", "W + c*sin(d*X + e)"], values, let=let, forcing=forcing)
    let = UNDO | {"U": "rate*u*(1 - r) - om*w", "W": "rate*w*(1 - r) + om*u"}
    let |= {"X": "U + a*b*cos(b*w + f)*W"}
    if kind == "orbit":
        return torus.Flow(["x", "y"], ["X", "W + c*d*cos(d*x + e)*X"], values, let=let)
    let["w"] = "y - c*sin(d*x + e + t)"
    equations = ["X", "W + c*cos(d*x + e + t)*(d*X + nu)"]
    return torus.Flow(["x", "y"], equations, values, let=let, forcing={"t": "nu"})


def exact(p, angle, theta=0.0):
    x = np.cos(angle) + p["a"] * np.sin(p["b"] * np.sin(angle) + p["f"])
    return np.stack([x, np.sin(angle) + p["c"] * np.sin(p["d"] * x + p["e"] + theta)], axis=-1)


def trial(seed, **options):
    """The estimate and the true error, both relative to the scales."""
    kind, random = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
    low, high = (0.1, 1, 0.1, 1, 0, 0, 0.3, 0.7, 1.9), (0.5, 4, 0.5, 4, 6, 6, 1.5, 2.9, 3.3)
    p = dict(zip(NAMES, random.uniform(low, high), strict=True))
    p["rate"] *= 10 ** random.uniform(-2, 0)
    tolerance = 10 ** random.uniform(-10, -5)
    rho = p["om"] / (p["nu"] if kind == "torus" else 2 * np.pi)

    def at(first, tau=0.0, shift=0.0):
        return exact(p, 2 * np.pi * (first + rho * tau + shift), 2 * np.pi * tau)

    def guess(first, tau=0.0):
        return 1.0001 * at(first - rho * tau, tau).T

    problem = getattr(torus, kind.split()[-1])
    given = {"T": 1 / rho} if kind == "orbit" else {} if "forced" in kind else {"rho": rho}
    found = problem(
        model_of(kind).with_parameters(p),
        guess,
        tolerance=tolerance,
        engine="scipy",
        **given,
        **options,
    ).solve()
    angles = random.uniform(size=(1 + (kind == "torus"), 2000))
    states, scale, shift = found(*angles), found.discrete.function.scale, 0.0
    for _ in range(5 * (kind != "forced curve")):
        slope = (at(*angles, shift=shift + 1e-6) - at(*angles, shift=shift - 1e-6)) / (2e-6 * scale)
        shift += np.vdot(slope, (states - at(*angles, shift=shift)) / scale) / np.vdot(slope, slope)
    error = np.abs((states - at(*angles, shift=shift)) / scale).max()
    frequency = found["T"] * rho if kind == "orbit" else found["rho"] / rho
    return found["error.estimate"], max(error, abs(frequency - 1))


if __name__ == "__main__":
    way = {"discretization": (sys.argv[2:] or [None])[0]}
    ratios = np.array([np.divide(*trial(seed, **way)) for seed in range(int(sys.argv[1]))])
    for name, part in (
        *((k, ratios[i :: len(KINDS)]) for i, k in enumerate(KINDS)),
        ("all", ratios),
    ):
        least, median = part.min(), np.median(part)
        print(
            f"{name:13} holds in {(part >= 1).mean():.1%}: least {least:.2f}, median {median:.1f}"
        )
