"""The Arnold tongues near a curve or torus, measured from the solution itself.

Near ρ = p/q the motion on the curve reduces to Adler's equation

    θ′ = δ₀ + w sin 2πqθ.

It is locked for |δ₀| < w, and otherwise turns at the mean rate δ = ρ − p/q = √(δ₀² − w²). The
conjugacy to a rotation then *bunches* its points where θ is slow, so that the Fourier mode q of
|∂_φ v|² is a = w/δ₀ times the mean. Hence the half-width of the tongue is

    w = δ a/√(1 − a²).

A curve's own shape has a mode q too. The resonant part is told from it by its growth along the
branch, which is that of a pole: da/dδ = −a(1 − a²)/δ.

Here v(φ) is the curve. A prime on a Fourier mode is its derivative by arclength along the branch,
and the *drift* is that of ρ.
"""

from dataclasses import dataclass
from math import gcd
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.nonlinear.singularities import Singularity
from torus_solvers.parallel import fourier

from torus.discretization.shape import Shape

# A ρ that changes more slowly than this, by arclength, is constant but for rounding.
LEAST_DRIFT = 1e-12
# Only so many of the widest tongues are kept, which bounds the work and the communication.
MOST_TONGUES = 64
# The bunching is capped below 1, where the width would be infinite.
MOST_BUNCHING = 0.999
# Where |sin πqρ|/π is below this, a mode is so near its resonance that it is judged by its growth.
NEAR_RESONANCE = 0.2
# It then counts with at most this many times the size that its growth accounts for.
GROWTH_MARGIN = 2
# Beyond this |qρ − p|, a mode says little of how near its tongue is, so its bunching counts less.
TRUSTED_OFFSET = 0.05
# A mode whose growth is within this share of that of a pole is most likely resonant.
LIKE_A_POLE = 0.3
# A symmetry can leave mode q out, and lock through a multiple of it that is this much stronger.
OVERRIDING_RATIO = 10.0
# The bunching at which a tongue's width and edges are known well enough to stop.
BUNCHING_AT_EDGE = 0.7
# No tongue wider than this in ρ is stepped over, however loose the tolerance is.
WIDEST_PASSABLE = 1e-3
# A passed tongue may be this many times wider, so that both sides judge one near the limit alike.
PASSED_SLACK = 1.5
# A note names only so many tongues, to stay one line.
MOST_NAMED = 4


@dataclass(frozen=True)
class Tongue:
    """The resonance ρ = p/q in lowest terms, as it is seen from one solution."""

    p: int
    q: int
    width: float
    """2w: the range of rotation numbers that the locking swallows."""
    bunching: float
    """a, which goes to 1 at the tongue's edge."""
    mode: int
    """The wave number that bunches: q, or a multiple of it."""
    phase: complex
    """That of the mode's resonant part, as a number of modulus 1."""
    likely: bool
    """Whether the mode grows as a resonance makes it. Otherwise it may be mere shape."""

    @property
    def rho(self) -> float:
        return self.p / self.q

    def __str__(self) -> str:
        return f"{self.p}/{self.q}"


def can_lock(shape: Shape) -> bool:
    """Return whether the solution has a free angle φ whose ρ changes along the branch."""
    return "phi" in shape.invariant.phases and abs(shape.rotation[1]) > LEAST_DRIFT


# Measuring the tongues.


class _ModeMeasures(NamedTuple):
    """For each of this rank's Fourier modes, the fields of its `Tongue`. p/q is not yet reduced."""

    p: Array
    q: Array
    width: Array
    bunching: Array
    resonant_part: Array
    likely: Array

    def tongue(self, index: int) -> Tongue:
        p = int(self.p[index])
        q = int(self.q[index])
        common = gcd(p, q)
        return Tongue(
            p=p // common,
            q=q // common,
            width=float(self.width[index]),
            bunching=float(self.bunching[index]),
            mode=q,
            phase=complex(np.exp(1j * np.angle(self.resonant_part[index]))),
            likely=bool(self.likely[index]),
        )

    def widest(self, among: Array) -> list[Tongue]:
        """Return the widest tongues of the modes where `among` is true."""
        indices = np.flatnonzero(among)
        widest_first = indices[np.argsort(-self.width[indices])]
        return [self.tongue(index) for index in widest_first[:MOST_TONGUES]]


def tongues_beside(shape: Shape, direction: float, narrowest: float) -> list[Tongue]:
    """Return the tongues wider than `narrowest` on the side of ρ that has the sign of `direction`.

    Each Fourier mode tells of the nearest fraction with its denominator. The widest comes first,
    and at most MOST_TONGUES are kept. The solution must be one that `can_lock`. Collective.
    """
    modes = _measure_modes(shape, direction)
    is_wide_enough = modes.width > narrowest
    is_harmonic = np.gcd(modes.p, modes.q) > 1
    local = modes.widest(~is_harmonic & is_wide_enough)
    local += modes.widest(is_harmonic & modes.likely & is_wide_enough)
    candidates = [tongue for part in shape.circle.ranks.gather(local) for tongue in part]

    by_fraction: dict[tuple[int, int], Tongue] = {}
    for tongue in sorted(candidates, key=lambda tongue: tongue.mode):
        lower_mode = by_fraction.get((tongue.p, tongue.q))
        if lower_mode is None or tongue.width > OVERRIDING_RATIO * lower_mode.width:
            by_fraction[tongue.p, tongue.q] = tongue
    return sorted(by_fraction.values(), key=lambda tongue: -tongue.width)[:MOST_TONGUES]


def _speed_spectrum(shape: Shape) -> tuple[Array, Array, Array]:
    """Return this rank's wave numbers q > 0, the modes c of |∂_φ v|² over its mean, and c′."""
    circle = shape.circle
    spectrum = fourier.transform(circle.to_grid_order(shape.squared_speed), circle.ranks)
    mean, mean_change = circle.ranks.sum(shape.squared_speed.sum(axis=0)) / circle.q
    c, change = spectrum.coefficients.T / mean
    change = change - c * mean_change / mean
    is_positive = spectrum.wave_numbers > 0
    return spectrum.wave_numbers[is_positive], c[is_positive], change[is_positive]


def _measure_modes(shape: Shape, direction: float) -> _ModeMeasures:
    """Apply the formulas of Adler's equation to each of this rank's Fourier modes."""
    rho, drift = shape.rotation
    q, c, change = _speed_spectrum(shape)
    p = (np.floor(q * rho) + 1 if direction > 0 else np.ceil(q * rho) - 1).astype(np.int64)
    # The small divisor of the mode. Near its resonance, that is |δ|.
    delta = np.abs(np.sin(np.pi * q * rho)) / (np.pi * q)

    a = np.minimum(np.abs(c), MOST_BUNCHING)
    pole_rate = abs(drift) * (1 - a**2)
    explained_by_growth = GROWTH_MARGIN * delta * np.abs(change) / np.maximum(pole_rate, TINY)
    a = np.where(q * delta < NEAR_RESONANCE, np.minimum(a, explained_by_growth), a)
    width = 2 * delta * a / np.sqrt(1 - a**2)

    # A mode may be far from its tongue, or be large from another tongue with the same q.
    offset = np.maximum(np.abs(q * rho - p), TINY)
    bunching = a * np.minimum(1.0, TRUSTED_OFFSET / offset) ** 2

    resonant_part = change * (p / q - rho) / drift
    if_all_resonant = c * (1 - np.abs(c) ** 2)
    likely = np.abs(resonant_part - if_all_resonant) < LIKE_A_POLE * np.abs(c)
    return _ModeMeasures(p, q, width, bunching, resonant_part, likely)


def tongues_ahead(shape: Shape, narrowest: float) -> list[Tongue]:
    """Return the `tongues_beside` ρ on the side to which the branch goes."""
    _, drift = shape.rotation
    return tongues_beside(shape, drift, narrowest)


def tongues_passed(earlier_rho: float, shape: Shape, narrowest: float) -> list[Tongue]:
    """Return the `tongues_beside` ρ that lie between it and an earlier one."""
    rho, _ = shape.rotation
    low, high = sorted((earlier_rho, rho))
    behind = tongues_beside(shape, earlier_rho - rho, narrowest)
    return [tongue for tongue in behind if low < tongue.rho < high]


# What they mean for the branch.


def widest_passable(tolerance: float) -> float:
    """Return the greatest width of a tongue that may be stepped over.

    One of the width 2w shifts ρ by w²/2δ at the distance δ. It is narrow if w²/2 ≤ tolerance.
    """
    return min(float(np.sqrt(8 * tolerance)), WIDEST_PASSABLE)


def is_wide(tongue: Tongue, tolerance: float) -> bool:
    """Return whether a tongue that has been passed was too wide to step over."""
    return tongue.width > PASSED_SLACK * widest_passable(tolerance)


def tongue_gap(
    shape: Shape,
    tongue: Tongue,
    name: str,
    tolerance: float,
    edges: tuple[float, float] | None = None,
) -> Singularity:
    """Describe a tongue ahead as a gap in the varied unknown `name`.

    `edges` are that unknown's values at the near and the far edge, if they have been located.
    Otherwise they are extrapolated. In ρ itself the gap is the single value p/q.
    """
    a = tongue.bunching
    rho, drift = shape.rotation
    distance = max(float((tongue.rho - rho) / drift), TINY)
    if name == "rho":
        near = far = tongue.rho
        where = ""
    else:
        # The tangent reaches δ = 0 after δ²/δ₀, and the edges lie at δ₀ ∓ w = (δ²/δ₀)/(1 ± a).
        along_tangent = shape.slopes[name] * distance
        near = float(shape.values[name] + along_tangent / (1 + a))
        far = float(shape.values[name] + along_tangent / (1 - a))
        if edges:
            near, far = edges
        distance = distance / (1 + a)
        digits = _digits_to_tell_apart(near, far)
        where = f", from about {name} = {near:.{digits}g} to {far:.{digits}g}"
    kind = "a chain of islands" if "phi" in shape.invariant.unfolded else "an Arnold tongue"
    details = {
        "p": tongue.p,
        "q": tongue.q,
        "width": tongue.width,
        "parameter": name,
        "edges": [near, far],
    }
    return Singularity(
        f"the motion locks in the resonance rho = {tongue}, {kind} about "
        f"{tongue.width:.1e} wide in rho{where}",
        "resonance",
        distance=distance,
        near=near,
        far=far,
        closeness=a / BUNCHING_AT_EDGE,
        passable=tongue.width <= widest_passable(tolerance),
        details={"resonance": details},
    )


def _digits_to_tell_apart(near: float, far: float) -> int:
    """Return how many digits, from 4 to 15, show about three of the difference of two numbers."""
    common_digits = np.log10(abs(near) / (abs(far - near) + TINY) + 1)
    return int(np.clip(3 + common_digits, 4, 15))


def stepped_over_notes(tongues: list[Tongue]) -> tuple[str, ...]:
    """Return a note that names the first few of these narrow tongues, if there are any."""
    if not tongues:
        return ()
    names = ", ".join(f"{tongue} (about {tongue.width:.0e})" for tongue in tongues[:MOST_NAMED])
    return (f"Stepped over narrow resonances, with their widths in rho: {names}.",)
