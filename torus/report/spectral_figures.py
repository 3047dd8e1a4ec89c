"""Figures of the linearized dynamics about one point, and of its smoothness."""

from functools import partial
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array

from torus.models.size import is_large
from torus.report.data import Inapplicable, ReportData, Undefined
from torus.report.drawing import BLUE, GREY, INK, ORANGE, Drawing, label, legend, positive
from torus.report.geometry import is_higher
from torus.stability.spectrum import on_circle

MOST_EIGENVALUES = 1200
MOST_ON_A_CIRCLE = 250
# Beyond these the unit circle would be too small to read.
LARGEST_RADIUS = 12.0
LARGEST_MULTIPLIER = 3.0
# A smaller circle is drawn as a dot.
LEAST_RADIUS = 0.01
TURN = np.linspace(0, 2 * np.pi, 181)


def _complex_plane(ax: Any, centre: float, name: str) -> None:
    ax.plot(centre + np.cos(TURN), np.sin(TURN), color=GREY, lw=0.7, ls="--", zorder=1)
    ax.set_aspect("equal", "datalim")
    label(ax, f"Re {name}", f"Im {name}")
    legend(ax)


def spectrum(data: ReportData) -> Drawing:
    point = data.point("curve", "torus")
    found = point.spectrum()
    circles = [one for one in found.circles if one.log_radius <= np.log(LARGEST_RADIUS)]
    apart = (
        not is_higher(point)
        and found.q <= MOST_ON_A_CIRCLE
        and found.q * len(circles) <= MOST_EIGENVALUES
    )

    def draw(hat: bool, ax: Any) -> None:
        for one in circles:
            colour, name = (ORANGE, "tangential") if one.tangential else (BLUE, "transversal")
            angles = (one.argument + 2 * np.pi * np.arange(found.q)) / found.q if apart else TURN
            if (hat and one.tangential) or one.log_radius < np.log(LEAST_RADIUS):
                ax.plot(-1, 0, "o", color=colour, ms=6 if one.tangential else 3, label=name)
            else:
                z = on_circle(one.log_radius, angles)
                ax.plot(z.real, z.imag, "." if apart else "-", color=colour, label=name)
        ax.plot(0, 0, "+", color=INK, ms=9)
        ax.text(0.03, 0.97, r"$\hat\Gamma_\rho$" if hat else r"$\Gamma_\rho$", va="top",
                fontsize="x-large", transform=ax.transAxes)  # fmt: skip
        _complex_plane(ax, -1.0, "z")

    of = " of the return map" if "T" in point.values else ""
    caption = (
        f"The eigenvalues{of} lie on circles about −1, {found.q:,} on each, and one inside the "
        "dashed unit circle contracts."
    )
    stability = point.discrete.stability
    projected = not stability.why_no_frame
    caption += " Only the outer circles are known." * (len(found.circles) < point.model.layout.size)
    if not projected:
        caption += f" The projected operator is undefined: {stability.why_no_frame}."
    elif any(one.tangential for one in circles):
        caption += (
            " Projection moves the tangential ones to −1; normal hyperbolicity needs the rest to "
            "stay clear of 0 (+)."
        )
    else:
        caption += " No phase is free, so projection changes nothing."
    if beyond := len(found.circles) - len(circles):
        caption += f" Circles with a radius above {LARGEST_RADIUS:g} are left out: {beyond}."
    return Drawing(caption, [partial(draw, hat) for hat in (False, True)[: 1 + projected]])


def multipliers(data: ReportData) -> Drawing:
    circles = data.point("fixed-point", "orbit", "hybrid-orbit").spectrum().circles

    def draw(ax: Any) -> None:
        for one in circles:
            far = one.log_radius > np.log(LARGEST_MULTIPLIER)
            z = np.exp(min(one.log_radius, np.log(LARGEST_MULTIPLIER)) + 1j * one.argument)
            if one.tangential:
                ax.plot(z.real, z.imag, "o", ms=9, mfc="none", color=ORANGE, label="trivial")
            elif far:
                name = f"beyond {LARGEST_MULTIPLIER:g}"
                ax.plot(z.real, z.imag, "X", ms=8, color=BLUE, label=name)
            else:
                ax.plot(z.real, z.imag, "o", ms=5, color=BLUE, label="transversal")
        _complex_plane(ax, 0.0, "μ")

    return Drawing(
        "A multiplier inside the dashed unit circle contracts. Leaving it at +1 is a fold, at −1 a "
        "period doubling, and as a complex pair a Neimark–Sacker bifurcation.",
        [draw],
    )


def eigenvalues(data: ReportData) -> Drawing:
    values = cast(Array, data.point("equilibrium").eigenvalues)

    def draw(ax: Any) -> None:
        ax.axvline(0, color=GREY, lw=0.7, ls="--")
        ax.plot(values.real, values.imag, "o", ms=5, color=BLUE)
        label(ax, "Re λ", "Im λ")

    return Drawing(
        "An eigenvalue left of the dashed line contracts. Crossing it at 0 is a fold or a branch "
        "point, and as a complex pair a Hopf bifurcation.",
        [draw],
    )


def decay(data: ReportData) -> Drawing:
    point = data.point("fixed-point", "curve", "orbit", "torus")
    invariant = point.discrete.stability.function.invariant
    if is_large(invariant.model) or invariant.model.delays:
        raise Inapplicable("This figure is drawn only for small models without delays.")
    if len(invariant.phases) == invariant.model.layout.size:
        raise Undefined(f"The {point.object} fills the state space, so nothing can approach it.")
    size = 10.0 ** np.ceil(np.log10(np.clip(100 * point.discrete.stability.estimate, 1e-6, 1e-2)))
    distances = positive(point.decay(*[0.0] * len(invariant.angles), size=size, count=12))
    time = point.spectrum().decay_time

    def draw(ax: Any) -> None:
        turns = np.arange(len(distances))
        ax.semilogy(turns, distances, color=BLUE, lw=0.7, alpha=0.6)
        if time:
            ax.set_ylim(ax.get_ylim())
            rate = np.nanmax(distances[0]) * np.exp(-turns / time)
            ax.plot(turns, positive(rate), color=ORANGE, ls="--", label="slowest exponent")
        label(ax, "return" if invariant.is_flow else "iterate", "distance")
        legend(ax)

    caption = f"Twelve trajectories start {size:.0e} of the states' scales away, and approach "
    if invariant.phases:
        caption += (
            "those that their asymptotic phases predict. They level off at the error of that "
            "linear prediction, or of the solution."
        )
    else:
        caption += "the solution. They level off at its error."
    return Drawing(caption, [draw])


def fourier(data: ReportData) -> Drawing:
    point = data.point("curve", "torus")
    modes = point.spectrum().fourier
    assert modes is not None
    amplitudes = positive(modes.amplitudes)
    if not np.isfinite(amplitudes[modes.wave_numbers > 0]).any():
        raise Undefined("The periodic part of the solution is constant in φ: it has no modes.")

    def draw(ax: Any) -> None:
        ax.semilogy(modes.wave_numbers, amplitudes, ".", color=BLUE)
        ax.locator_params(axis="x", nbins=5, integer=True)
        label(ax, "wave number k", "amplitude")

    where = " at τ = 0" if point.object == "torus" else ""
    where = " along φ1, with the other angles at 0" if is_higher(point) else where
    return Drawing(
        f"The largest Fourier mode in φ of each band of wave numbers{where}. On a mesh that "
        "resolves the solution they fall to the tolerance or below; here the highest quarter "
        f"holds a share of {modes.tail:.1e}.",
        [draw],
    )
