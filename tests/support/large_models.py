"""Models of vectors, at sizes that other methods can check."""

import numpy as np
from scipy import sparse

import torus

BRUSSELATOR = {"A": 2, "B": 5.45, "L": 0.6, "a": 0.3, "omega": 5.34}


def line(points):
    """Return the Laplacian on so many inner points of [0, 1], with Dirichlet conditions."""
    return sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (points, points)) * (points + 1) ** 2


def brusselator(laplacian, forced=True, **parameters):
    """Return the Brusselator with diffusion. Its boundary holds the equilibrium (A, B/A)."""
    drive = "a*cos(theta)" if forced else "0*a*omega"
    return torus.Flow(
        ["x", "y"],
        [
            f"0.008/L^2*(Lap @ (x - A)) + A + {drive} - (B + 1)*x + r",
            "0.004/L^2*(Lap @ (y - B/A)) + B*x - r",
        ],
        BRUSSELATOR | parameters,
        let={"r": "x^2*y"},
        forcing={"theta": "omega"} if forced else {},
        monitors={"x2": "mean(x^2)"},
        sizes={"x": "Lap", "y": "Lap"},
        arrays={"Lap": laplacian},
    )


def ring(points):
    """Return the second differences of so many points on a ring."""
    offsets = [1 - points, -1, 0, 1, points - 1]
    return sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], offsets, (points, points))


def plane_wave(points, forced):
    """Return a ring of complex Ginzburg–Landau oscillators, and a guess of its wave of number 2.

    With k = 4 sin²(2π/points), the wave has the power 1 − dk and the frequency c (1 − dk).
    """
    model = torus.Flow(
        ["x", "y"],
        ["g*x + c*R*y + d*(D @ x)", "g*y - c*R*x + d*(D @ y)"],
        {"a": 0.2, "c": 0.6, "d": 0.125 / np.sin(2 * np.pi / points) ** 2},
        let={"R": "x^2 + y^2", "g": "1 + a*cos(theta) - R" if forced else "1 + 0*a - R"},
        forcing={"theta": 2} if forced else {},
        monitors={"power": "mean(x^2 + y^2)"},
        sizes={"x": points, "y": points},
        arrays={"D": ring(points), "j": 2 * np.pi * np.arange(points) / points},
    )
    angle = "phi" if forced else "tau"
    return model, [f"0.7*{f}(2*j - 2*pi*{angle})" for f in ("cos", "sin")]


def wave_exponents(points):
    """Return the Lyapunov exponents of the unforced `plane_wave`, with the largest first.

    They come from the 2 × 2 problem of each side band in the rotating frame.
    """
    d = 0.125 / np.sin(2 * np.pi / points) ** 2
    waves = np.arange(points)
    ones = np.ones(points)
    gain = 0.5 * (1 + 0.6j)

    def loss(k):
        return 4 * d * np.sin(np.pi * k / points) ** 2 - 0.5

    blocks = np.array(
        [
            [-loss(2 + waves) - gain, -gain * ones],
            [-gain.conjugate() * ones, -loss(2 - waves) - gain.conjugate()],
        ]
    )
    return np.sort(np.linalg.eigvals(np.moveaxis(blocks, -1, 0)).real.ravel())[::-1]


def string(points, **options):
    """Return a forced string on a hardening bed, in linear finite elements.

    It has the form M u'' + C u' + K u + f(u) = g.
    """
    h = 1 / (points + 1)
    M = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (points, points)) * h / 6
    return torus.Flow(
        ["u", "v"],
        ["v", f"{h}*(F*cos(t) - b*u^3) - (c*M + 0.002*K) @ v - K @ u"],
        {"F": 1.0, "b": 3.0, "c": 0.2, "w": 3.0, "m": 1.0},
        forcing={"t": "w"},
        monitors={"u2": "mean(u^2)"},
        sizes={"u": "M", "v": "M"},
        arrays={"M": M, "K": -h * line(points)},
        mass={"v": "m*M"},
        **options,
    )
