"""The Arnold tongues near a curve or torus, measured from the curve itself.

Near ρ = p/q the motion on the curve reduces to θ' = δ₀ + w sin 2πqθ, which is locked for
|δ₀| < w and otherwise turns by δ = ρ − p/q = √(δ₀² − w²). The conjugacy to a rotation then bunches
its points, so that mode q of |∂_φ v|² is a = w/δ₀ times the mean. Hence w = δ a/√(1 − a²).
"""

from dataclasses import dataclass
from math import gcd

import numpy as np
from torus_solvers.nonlinear.singularities import Singularity
from torus_solvers.parallel import fourier

from torus.discretization.shape import Shape

MOST_TONGUES = 64
# The bunching at which a tongue's width and edges are known well enough to stop.
AT_THE_EDGE = 0.7
# A symmetry can leave mode q out, and lock through a multiple of it that is this much stronger.
OVERRIDING = 10.0
# A mode whose growth is within this share of that of 1/δ is most likely resonant.
LIKE_A_POLE = 0.3


@dataclass(frozen=True)
class Tongue:
    p: int
    q: int
    width: float
    """2w: the range of rotation numbers that the locking swallows."""
    bunching: float
    """a, which goes to 1 at the tongue's edge."""
    mode: int
    """The multiple of q that bunches."""
    phase: complex
    """Of that mode's resonant part, with modulus 1."""
    likely: bool
    """Whether the mode grows as a resonance makes it. Otherwise it may be mere shape."""

    def __str__(self) -> str:
        return f"{self.p}/{self.q}"


def tongues(shape: Shape, direction: float, narrowest: float) -> list[Tongue]:
    """The widest tongues on one side of ρ, with at most one for each mode."""
    circle, (rho, drift) = shape.circle, shape.rotation
    modes = fourier.transform(circle.to_grid_order(shape.squared_speed), circle.ranks)
    mean, mean_change = circle.ranks.sum(shape.squared_speed.sum(axis=0)) / circle.q
    q, (c, change) = modes.wave_numbers, modes.coefficients.T / mean
    q, c, change = q[q > 0], c[q > 0], (change - c * mean_change / mean)[q > 0]
    p = (np.floor(q * rho) + 1 if direction > 0 else np.ceil(q * rho) - 1).astype(np.int64)
    divisor = np.abs(np.sin(np.pi * q * rho)) / (np.pi * q)
    a = np.minimum(np.abs(c), 0.999)
    # The curve's own shape has a mode q too. Only the resonant part grows like 1/δ.
    expected = abs(drift) * (1 - a**2)
    resonant = 2 * divisor * np.abs(change) / np.maximum(expected, 1e-300)
    a = np.where(q * divisor < 0.2, np.minimum(a, resonant), a)
    width = 2 * divisor * a / np.sqrt(1 - a**2)
    # Far from a tongue, or beside another with the same q, the mode says little of how near it is.
    a = a * np.minimum(1.0, 0.05 / np.maximum(np.abs(q * rho - p), 1e-300)) ** 2
    pole = change * (p / q - rho) / drift
    likely = np.abs(pole - c * (1 - np.abs(c) ** 2)) < LIKE_A_POLE * np.abs(c)
    own, multiple = [], np.gcd(p, q) > 1
    for kept in (
        np.flatnonzero(one & (width > narrowest)) for one in (~multiple, multiple & likely)
    ):
        for i in kept[np.argsort(-width[kept])[:MOST_TONGUES]]:
            common, phase = gcd(p[i], q[i]), complex(np.exp(1j * np.angle(pole[i])))
            measures = float(width[i]), float(a[i]), int(q[i]), phase, bool(likely[i])
            own.append(Tongue(int(p[i]) // common, int(q[i]) // common, *measures))
    found: dict[tuple[int, int], Tongue] = {}
    everywhere = (tongue for part in circle.ranks.gather(own) for tongue in part)
    for tongue in sorted(everywhere, key=lambda tongue: tongue.mode):
        if tongue.width > OVERRIDING * found.setdefault((tongue.p, tongue.q), tongue).width:
            found[tongue.p, tongue.q] = tongue
    return sorted(found.values(), key=lambda tongue: -tongue.width)[:MOST_TONGUES]


def widest_passable(tolerance: float) -> float:
    """A tongue of width 2w shifts ρ by w²/2δ at the distance δ. It is narrow if w²/2 is small."""
    return min(float(np.sqrt(8 * tolerance)), 1e-3)


def is_wide(tongue: Tongue, tolerance: float) -> bool:
    """Of one that was passed. With some slack, both sides judge one near the limit alike."""
    return tongue.width > 1.5 * widest_passable(tolerance)


def locking(
    shape: Shape,
    tongue: Tongue,
    name: str,
    tolerance: float,
    edges: tuple[float, float] | None = None,
) -> Singularity:
    """`edges` are the values of the varied quantity there, if they have been located."""
    a, rho, (here, drift) = tongue.bunching, tongue.p / tongue.q, shape.rotation
    distance = max(float((rho - here) / drift), 1e-300)
    near, far, where = rho, rho, ""
    if name != "rho":
        way = shape.slopes[name] * distance
        near, far = (float(shape.values[name] + way / (1 + s * a)) for s in (1, -1))
        near, far, distance = *(edges or (near, far)), distance / (1 + a)
        digits = int(np.clip(3 + np.log10(abs(near) / (abs(far - near) + 1e-300) + 1), 4, 15))
        where = f", from about {name} = {near:.{digits}g} to {far:.{digits}g}"
    found = {"p": tongue.p, "q": tongue.q, "width": tongue.width}
    gap = "a chain of islands" if "phi" in shape.invariant.unfolded else "an Arnold tongue"
    return Singularity(
        f"the motion locks in the resonance rho = {tongue}, {gap} about "
        f"{tongue.width:.1e} wide in rho{where}",
        "resonance",
        distance,
        near,
        far,
        a / AT_THE_EDGE,
        tongue.width <= widest_passable(tolerance),
        {"resonance": found | {"parameter": name, "edges": [near, far]}},
    )


def passed(start: float, stop: Shape, tolerance: float) -> list[Tongue]:
    """The tongues since ρ was `start`, widest first."""
    low, high = sorted((start, stop.rotation[0]))
    behind = tongues(stop, start - stop.rotation[0], tolerance)
    return [tongue for tongue in behind if low < tongue.p / tongue.q < high]


def stepped_over(narrow: list[Tongue]) -> tuple[str, ...]:
    names = ", ".join(f"{tongue} (about {tongue.width:.0e})" for tongue in narrow[:4])
    return (f"Stepped over narrow resonances, with their widths in rho: {names}.",) * bool(narrow)
