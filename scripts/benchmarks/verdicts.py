"""Stability verdicts on random problems with known answers. In scripts/, run:

    python -m benchmarks.verdicts [COUNT [FIRST]]

Each seed gives one problem of some family, in a random unit of time. Its solution is zero, or is
forced, and its exponents follow from a closed form or from a dense solve that does not use `torus`.
An answer is *wrong* if its count of unstable directions or its leading exponent is not the true
one, within three times the stated error. It is *undecided* if it gives no count.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import lambertw

import torus

Random = np.random.Generator
GOLDEN = (5**0.5 - 1) / 2
# The reference values are right to this share of the problem's rates.
REFERENCE_ERROR = 1e-9
# Lambert's W is taken on so many branches to each side, which holds every unstable root here.
BRANCHES = 40


class Problem(NamedTuple):
    """A model in which `s` multiplies every rate, and its exponents at s = 1."""

    equations: dict[str, str]
    arrays: dict[str, Any]
    parameters: dict[str, float]
    exponents: np.ndarray
    tones: tuple[float, ...] = ()


def _size(random: Random, least: int, most: int) -> int:
    return int(np.exp(random.uniform(np.log(least), np.log(most))))


def _margin(random: Random, scale: float) -> float:
    """Return a leading exponent of either sign, between a hundredth of the scale and all of it."""
    return float(random.choice([-1, 1]) * scale * 10 ** random.uniform(-2, 0))


def _tones(random: Random, count: int) -> tuple[float, ...]:
    first = random.uniform(2, 5)
    return (first, first * GOLDEN)[:count]


def _modulation(tones: tuple[float, ...]) -> str:
    """Return a growth rate with the mean zero, which so changes no exponent without a delay."""
    return "".join(f" + 0.5*cos(th{i})" for i in range(len(tones)))


def chain(random: Random, tones: int) -> Problem:
    """A lightly damped chain of unequal springs, with negative damping at one place."""
    n = _size(random, 15, 60 if tones else 300)
    springs = random.uniform(0.5, 2, n + 1)
    K = sparse.diags([-springs[1:-1], springs[:-1] + springs[1:], -springs[1:-1]], [-1, 0, 1])
    damping = 10 ** random.uniform(-2 if tones else -4, -1)
    local = np.full(n, damping)
    local[random.integers(n)] -= damping * 10 ** random.uniform(-1, 1.5)
    C = sparse.diags(local) + random.choice([0, damping]) * K
    A = sparse.bmat([[None, sparse.identity(n)], [-K, -C]])
    frequencies = _tones(random, tones)
    wave = _modulation(frequencies)
    equations = {"u": f"s*(v + (0{wave})*u)", "v": f"s*(-K @ u - C @ v - u^3 + (0{wave})*v)"}
    exponents = np.linalg.eigvals(A.toarray()).real
    return Problem(equations, {"K": K.tocsr(), "C": C.tocsr()}, {}, exponents, frequencies)


def advection(random: Random, tones: int) -> Problem:
    """Growth in a stream, whose tridiagonal Toeplitz matrix is far from normal."""
    n = _size(random, 30, 200 if tones else 3000)
    # A modulated problem has the Péclet number of a short pipe, and a steady one of a long one.
    skew = random.uniform(0, 12 / n if tones else 0.9)
    rate = n**2 / 50 / (1 + (n * skew) ** 2 / 20)
    A = rate * sparse.diags([1 + skew, -2.0, 1 - skew], [-1, 0, 1], (n, n))
    modes = np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    exponents = rate * (2 * np.sqrt(1 - skew**2) * modes - 2)
    r = _margin(random, 1.0) - exponents[0]
    frequencies = _tones(random, tones)
    equations = {"u": f"s*(A @ u + (r{_modulation(frequencies)})*u - u^3)"}
    return Problem(equations, {"A": A.tocsr()}, {"r": r}, exponents + r, frequencies)


def hot_spots(random: Random, tones: int) -> Problem:
    """Copies of a ring with one growing cell, whose modes are multiple and far from the slow."""
    cells = _size(random, 10, 40 if tones else 200)
    copies = int(random.integers(1, 4 if tones else 9))
    ring = sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - cells, -1, 0, 1, cells - 1], (cells,) * 2)
    growth = np.full(cells, -(10 ** random.uniform(-2, -1)))
    growth[0] += 10 ** random.uniform(-2, 0.7)
    block = ring + sparse.diags(growth)
    exponents = np.repeat(np.linalg.eigvalsh(block.toarray()), copies)
    frequencies = _tones(random, tones)
    equations = {"u": f"s*(A @ u + (0{_modulation(frequencies)})*u - u^3)"}
    arrays = {"A": sparse.block_diag([block] * copies, "csr")}
    return Problem(equations, arrays, {}, exponents, frequencies)


def delayed_network(random: Random, tones: int) -> Problem:
    """Agents on a ring that see each other late. Each mode has the roots of Lambert's W."""
    n = _size(random, 3, 8 if tones else 60)
    ring = sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], (n, n))
    a = 10 ** random.uniform(-1.5, 0)
    d = 10 ** random.uniform(-0.5, 0.3 if tones else 0.7)
    gain = 10 ** random.uniform(-1, 0) / d
    couplings = gain * (np.linalg.eigvalsh(ring.toarray()) - 0.1)
    branches = np.arange(-BRANCHES, BRANCHES + 1)[:, None]
    exponents = (lambertw(couplings * d * np.exp(a * d), branches).real / d - a).ravel()
    frequencies = _tones(random, tones)
    force = "".join(f" + cos(th{i})" for i in range(tones))
    equations = {"u": f"s*(-a*u + D @ delay(u, d/s){force})"}
    arrays = {"D": (gain * (ring - 0.1 * sparse.identity(n))).tocsr()}
    return Problem(equations, arrays, {"a": a, "d": d}, exponents, frequencies)


def pumped_modes(random: Random, tones: int) -> Problem:
    """Light modes z′ = (−g + iω)z + e e^{iθ} z̄, of which the pump may be in tune with one."""
    n = _size(random, 26, 100 if tones == 1 else 50)
    frequencies = _tones(random, tones)
    half_pump = frequencies[0] / 2
    damping = 10 ** random.uniform(-2, -1)
    pump = damping * 10 ** random.uniform(-0.5, 0.5)
    omega = half_pump * (1 + (np.arange(n) - random.integers(n // 2)) * 2 / n)
    omega += pump * random.uniform(-1.2, 1.2)
    growth = np.sqrt(np.maximum(pump**2 - (omega - half_pump) ** 2, 0))
    rate = "(-g + 0.3*cos(th1))" if tones == 2 else "(-g)"
    equations = {
        "u": f"s*({rate}*u - w*v + e*(u*cos(th0) + v*sin(th0)) - u^3)",
        "v": f"s*({rate}*v + w*u + e*(u*sin(th0) - v*cos(th0)) - v^3)",
    }
    exponents = np.append(growth, -growth) - damping
    return Problem(equations, {"w": omega}, {"g": damping, "e": pump}, exponents, frequencies)


# Each with its number of tones: 0 for an equilibrium, 1 for an orbit and 2 for a torus.
STEADY = [(family, 0) for family in (chain, advection, hot_spots, delayed_network)]
FORCED = (chain, advection, hot_spots, delayed_network, pumped_modes)
FAMILIES: list[tuple[Callable[[Random, int], Problem], int]] = [
    *STEADY * 3,
    *[(family, 1) for family in FORCED] * 2,
    *[(family, 2) for family in FORCED],
]


def family_of(seed: int) -> str:
    """Return the name of a seed's family, and of its kind of solution."""
    family, tones = FAMILIES[seed % len(FAMILIES)]
    return f"{family.__name__} {('equilibrium', 'orbit', 'torus')[tones]}"


def outcome(seed: int) -> tuple[str, str]:
    """Solve a seed's problem. Return "right", "undecided" or "wrong", and what was found."""
    random = np.random.default_rng(seed)
    family, tones = FAMILIES[seed % len(FAMILIES)]
    problem = family(random, tones)
    unit = 10 ** random.uniform(-6, 6)
    model = torus.Flow(
        problem.equations,
        {**problem.parameters, "s": unit},
        sizes=dict.fromkeys(problem.equations, next(iter(problem.arrays))),
        arrays=problem.arrays,
        forcing={f"th{i}": f"{tone!r}*s" for i, tone in enumerate(problem.tones)},
    )
    pose = (torus.equilibrium, torus.orbit, torus.torus)[tones]
    options = {"discretization": "fourier"} if tones else {}
    try:
        row = pose(model, [0] * len(problem.equations), engine="scipy", **options).solve().row
    except torus.NumericalError as error:
        return "undecided", str(error)

    unstable = int((problem.exponents > 0).sum())
    leading = problem.exponents.max()
    counted = row.get("point.unstable", np.nan)
    exponent = row.get("lyapunov.1", np.nan) / unit
    error = row.get("error.lyapunov.1", np.nan) / unit
    report = f"{counted} unstable of {unstable}, {exponent:.9g} ± {error:.1e} for {leading:.9g}"
    if np.isnan(counted):
        is_contradicted = row.get("point.stability") == "saddle" and not unstable
        return "wrong" if is_contradicted else "undecided", report
    is_right = counted == unstable and abs(exponent - leading) <= 3 * error + REFERENCE_ERROR
    return "right" if is_right else "wrong", report


def table(seeds: range) -> Iterator[tuple[Any, ...]]:
    """Yield the header, and the outcomes of each family. All but right ones go to stderr too."""
    counts: dict[str, Counter[str]] = {}
    seconds: Counter[str] = Counter()
    for seed in seeds:
        start = time.perf_counter()
        word, report = outcome(seed)
        seconds[family_of(seed)] += time.perf_counter() - start
        counts.setdefault(family_of(seed), Counter())[word] += 1
        if word != "right":
            print(f"{seed} {family_of(seed)}: {word}, {report}", file=sys.stderr, flush=True)
    yield "family", "right", "undecided", "wrong", "seconds each"
    for name, count in counts.items():
        mean = f"{seconds[name] / count.total():.1f}"
        yield name, count["right"], count["undecided"], count["wrong"], mean


if __name__ == "__main__":
    from benchmarks.timing import print_table

    count, first = (*map(int, sys.argv[1:]), 0, 0)[:2]
    print_table(table(range(first, first + (count or 1000))))
