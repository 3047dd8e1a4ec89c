"""Neimark–Sacker points, and the curve or torus that is born at one.

The test, for each two neighbours in order of size, is the log-modulus nearer to 0 if both lie on
one side of the unit circle, and else 0. It changes sign only when two cross together, so a neutral
saddle, with μ₁μ₂ = 1, goes unnoticed.

With the multiplier e^{2πiρ} and its solution y(τ) of the variational equation, it starts as
v(φ, τ) = x(τ) + ε Re e^{2πiφ} y(τ).
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.bundles import floquet_vector
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import (
    AMPLITUDES,
    CRITICAL,
    LEAST_ANGLE,
    SURE_ANGLE,
    Bifurcation,
    Birth,
    Parent,
    evaluation_at,
    is_paired,
    least_angle,
    multiplier_logs,
    size_factor,
    transversal_logs,
)
from torus.bifurcations.defining import ModeMesh, SingularMode
from torus.discretization.equations import Evaluation, Start
from torus.discretization.interface import Discretization, MeshSolution
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.approximants import equivalent
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.stability.cocycles.chain import ChainCocycle

# How near the unit circle a pair must be to confirm a located point, and to be elliptic.
CONFIRMED, ELLIPTIC = 1e-4, 1e-6
# How near to p/q, with q ≤ 4, a rotation number is a strong resonance.
RESONANT = 1e-6


class NeimarkSacker(Bifurcation):
    kind = "neimark-sacker"

    def values(self, evaluation: Evaluation | None) -> dict[str, float]:
        return {} if is_paired(evaluation) else pair_tests(self.kind, multiplier_logs(evaluation))

    def critical(self, logs: Array) -> complex | None:
        index = _critical(logs, CRITICAL, LEAST_ANGLE)
        return None if index is None else complex(logs[index])

    def confirms(self, solution: Converged) -> bool:
        least = least_angle(solution)
        return _critical(transversal_logs(evaluation_at(solution)), CONFIRMED, least) is not None


class NeimarkSackerLocus(SingularMode):
    kind, waves = NeimarkSacker.kind, 2
    zeros, variable = ("locus.real", "locus.imag"), "locus.rho"

    def carrier(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        return ModeMesh(
            *equations.wave_carrier(values["locus.rho"]), {**values, "rho": values["locus.rho"]}
        )

    def by_own(self, slopes: Values, values: Values) -> Values:
        return {"locus.rho" if name == "rho" else name: x for name, x in slopes.items()}

    def initial(self, logs: Array, time: float) -> float:
        return cast(complex, NeimarkSacker().critical(logs)).imag / (2 * np.pi)

    def degenerate(self) -> dict[float, str]:
        return {0.0: "a 1:1 resonance", 0.5: "a 1:2 resonance"}


def pair_tests(kind: str, logs: Array) -> dict[str, float]:
    pairs = np.tanh(np.minimum(logs.real[:-1], 0) + np.maximum(logs.real[1:], 0))
    return {f"{kind}:{i}": float(value) for i, value in enumerate(pairs)}


def _critical(found: Array, slack: float, least: float) -> int | None:
    """The index of a multiplier e^{iθ} with 0 < θ < π, to within `slack` of the unit circle."""
    logs, angles = np.abs(found.real), found.imag
    found = (angles > least) & (angles < np.pi - least) & (logs <= slack)
    return int(np.where(found, logs, np.inf).argmin()) if found.any() else None


def critical_wave(
    cocycle: ChainCocycle, kind: str, step: int, rough_rho: float | None
) -> tuple[float, Array]:
    """ρ, and y (L, n) where the blocks start, at the point `step` of a branch, of the type `kind`.

    `rough_rho` chooses among the equivalent rotation numbers; without it, 0 < ρ < ½.
    """
    ranks = cocycle.matrices.ranks
    limits = (CRITICAL, LEAST_ANGLE) if kind == NeimarkSacker.kind else (ELLIPTIC, SURE_ANGLE)
    logs = cocycle.nontrivial_logs
    critical = _critical(logs, *limits)
    if critical is not None and kind != NeimarkSacker.kind:
        # Among several elliptic pairs: that of the rough ρ, or else the slowest.
        elliptic = [i for i in range(len(logs)) if _critical(logs[i : i + 1], *limits) is not None]
        wanted = 2 * np.pi * abs((rough_rho or 0.0) - round(rough_rho or 0.0))
        critical = min(elliptic, key=lambda i: abs(logs[i].imag - wanted))
    if critical is None:
        raise InputError(
            f"The start, point {step} of its branch, is not a Neimark–Sacker point and has no "
            "elliptic pair, so nothing is born there. Choose a point of the type neimark-sacker, "
            "with start.step."
        )
    log, chain = logs[critical], cocycle.matrices.multipliers
    turn = float(log.imag) / (2 * np.pi)
    index = int(np.hypot(chain.log_moduli - log.real, chain.arguments - log.imag).argmin())
    ratio = Fraction(turn).limit_denominator(4)
    if abs(turn - ratio) < RESONANT:
        raise NumericalError(
            f"The Neimark–Sacker point is at the strong resonance {ratio}, where no smooth curve "
            "or torus need be born. Change another parameter a little, and locate the point again.",
            "resonance",
        )
    wave = np.concatenate(ranks.gather(floquet_vector(cocycle.matrices.blocks, ranks, index)))
    wave = wave * np.exp(2j * np.pi * turn * np.arange(len(wave)) / len(wave))[:, None]
    sign, shift = equivalent(turn, rough_rho, False)
    rho = sign * turn + shift
    # At a rational rho the equations are singular, and the mesh could not exceed its denominator.
    if abs(rho - Fraction(rho).limit_denominator(1000)) < 1e-9:
        rho += 1e-7 * np.sqrt(2)
    return float(rho), wave if sign > 0 else wave.conj()


class BornTorus(Birth):
    """The curve or torus that starts at a Neimark–Sacker point, or about an elliptic pair."""

    def __init__(self, parent: Parent, rough_rho: float | None = None) -> None:
        equations, x, values = parent.solution
        cocycle = cast(ChainCocycle, parent.cocycle)
        rho, wave = critical_wave(cocycle, parent.kind, parent.step, rough_rho)
        wave, sizes = equations.full_wave(x, cocycle, rho, wave)
        extent = equations.pooled(np.abs(wave).max(axis=0))
        self._wave = wave * size_factor(extent, sizes)
        self._parent = MeshSolution(equations, x, {**values, "rho": rho})

    def values(self) -> Values:
        return self._parent.values

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        return discretization.torus_starts(invariant, self._parent, self._wave, AMPLITUDES)
