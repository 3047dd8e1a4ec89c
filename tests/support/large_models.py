"""Models of vectors, at sizes that other methods can check."""

import numpy as np
from scipy import sparse

import torus

BRUSSELATOR = {"A": 2, "B": 5.45, "L": 0.6, "a": 0.3, "omega": 5.34}


def line(points):
    return sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (points, points)) * (points + 1) ** 2


def brusselator(laplacian, forced=True, **parameters):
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
    offsets = [1 - points, -1, 0, 1, points - 1]
    return sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], offsets, (points, points))


def plane_wave(points, forced):
    """With k = 4 sin²(2π/points), the wave has the power 1 − dk and the frequency c (1 − dk)."""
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
    """Of the unforced wave, from the 2 × 2 problem of each side band in the rotating frame."""
    d, waves = 0.125 / np.sin(2 * np.pi / points) ** 2, np.arange(points)
    gain = 0.5 * (1 + 0.6j)

    def loss(k):
        return 4 * d * np.sin(np.pi * k / points) ** 2 - 0.5

    blocks = np.array(
        [
            [-loss(2 + waves) - gain, 0 * waves - gain],
            [0 * waves - gain.conjugate(), -loss(2 - waves) - gain.conjugate()],
        ]
    )
    return np.sort(np.linalg.eigvals(np.moveaxis(blocks, -1, 0)).real.ravel())[::-1]


def string(points, **options):
    """M u'' + C u' + K u + f(u) = g: a string on a hardening bed, in linear finite elements."""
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
