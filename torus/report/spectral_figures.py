"""Figures of the linearized dynamics about the report's chosen solution, and of its smoothness.

On a curve or a torus, Γ_ρ is the linearized invariance operator: the transfer operator of one
return, less the identity. A Lyapunov exponent λ per return gives it eigenvalues on a circle of
radius e^λ about −1. The circles of the free phases are *tangential*, and the others *transversal*.
The projected operator Γ̂_ρ has the tangential eigenvalues moved to −1. See docs/diagnostics.md.
"""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
from torus_solvers.arrays import Array

from torus.models.size import is_large
from torus.report.data import ReportData
from torus.report.drawing import Axes, Drawing, Inapplicable, Undefined
from torus.report.panels import BLUE, GREY, INK, ORANGE, add_legend, for_log_axis, label_axes
from torus.report.sampling import has_rotation_vector
from torus.results.solution import Solution
from torus.stability.spectrum import EigenvalueCircle, Spectrum, eigenvalues_on_circle

# With more eigenvalues on a circle their dots would merge, so the circle is drawn as a line.
MOST_DOTS_ON_A_CIRCLE = 250
# The same for all circles together, since each dot adds to the size of the page.
MOST_EIGENVALUE_DOTS = 1200
# A larger circle is left out, since beside it the unit circle would be too small to read.
LARGEST_RADIUS = 12.0
# A larger multiplier is drawn at this modulus, for the same reason.
LARGEST_MULTIPLIER = 3.0
# A smaller circle would be invisible, and is drawn as a dot.
SMALLEST_RADIUS = 0.01
# The angles of a drawn circle, two degrees apart.
FULL_TURN = np.linspace(0, 2 * np.pi, 181)

# The caption of `decay` spells this number out.
PERTURBED_TRAJECTORIES = 12
# They start at least this many times the solution's error away, so that there is a decay to see.
PERTURBATION_PER_ERROR = 100
# Relative to the states' scales. Distances level off near its square, which must exceed rounding.
SMALLEST_PERTURBATION = 1e-6
# A larger perturbation might leave the range of the linearization.
LARGEST_PERTURBATION = 1e-2


def spectra(data: ReportData) -> Drawing:
    """Plot the eigenvalues of Γ_ρ, and beside them those of Γ̂_ρ if it is defined."""
    solution = data.require_point("curve", "torus")
    spectrum = solution.spectrum()
    circles = [circle for circle in spectrum.circles if circle.log_radius <= np.log(LARGEST_RADIUS)]
    has_room_for_dots = (
        not has_rotation_vector(solution)
        and spectrum.q <= MOST_DOTS_ON_A_CIRCLE
        and spectrum.q * len(circles) <= MOST_EIGENVALUE_DOTS
    )
    draw = partial(_draw_circles, circles, spectrum.q if has_room_for_dots else None)
    panels = [partial(draw, projected=False)]
    has_projection = not solution.discrete.stability.why_no_frame
    if has_projection:
        panels.append(partial(draw, projected=True))
    return Drawing(_spectra_caption(solution, spectrum, circles), panels)


def _spectra_caption(
    solution: Solution, spectrum: Spectrum, drawn: Sequence[EigenvalueCircle]
) -> str:
    """Return the caption of `spectra`, which shows the circles `drawn` of the spectrum."""
    is_flow = "T" in solution.values
    subject = "The eigenvalues of the return map" if is_flow else "The eigenvalues"
    caption = (
        f"{subject} lie on circles about −1, {spectrum.q:,} on each, and one inside the "
        "dashed unit circle contracts."
    )
    if len(spectrum.circles) < solution.model.layout.size:
        caption += " Only the outer circles are known."
    why_no_projection = solution.discrete.stability.why_no_frame
    if why_no_projection:
        caption += f" The projected operator is undefined: {why_no_projection}."
    elif any(circle.tangential for circle in drawn):
        caption += (
            " Projection moves the tangential ones to −1; normal hyperbolicity needs the rest to "
            "stay clear of 0 (+)."
        )
    else:
        caption += " No phase is free, so projection changes nothing."
    left_out = len(spectrum.circles) - len(drawn)
    if left_out:
        caption += f" Circles with a radius above {LARGEST_RADIUS:g} are left out: {left_out}."
    return caption


def _draw_circles(
    circles: Sequence[EigenvalueCircle], q: int | None, ax: Axes, *, projected: bool
) -> None:
    """Draw the spectrum of Γ_ρ or Γ̂_ρ: q dots on each circle, or a whole line if q is None."""
    for circle in circles:
        colour = ORANGE if circle.tangential else BLUE
        label = "tangential" if circle.tangential else "transversal"
        is_projected_out = projected and circle.tangential
        if is_projected_out or circle.log_radius < np.log(SMALLEST_RADIUS):
            ax.plot(-1, 0, "o", color=colour, ms=6 if circle.tangential else 3, label=label)
        elif q is None:
            z = eigenvalues_on_circle(circle.log_radius, FULL_TURN)
            ax.plot(z.real, z.imag, "-", color=colour, label=label)
        else:
            z = eigenvalues_on_circle(
                circle.log_radius, (circle.argument + 2 * np.pi * np.arange(q)) / q
            )
            ax.plot(z.real, z.imag, ".", color=colour, label=label)
    ax.plot(0, 0, "+", color=INK, ms=9)
    operator = r"$\hat\Gamma_\rho$" if projected else r"$\Gamma_\rho$"
    ax.text(0.03, 0.97, operator, va="top", fontsize="x-large", transform=ax.transAxes)
    _frame_complex_plane(ax, centre=-1.0, symbol="z")


def _frame_complex_plane(ax: Axes, centre: float, symbol: str) -> None:
    """Add the unit circle about a real centre, equal scales, the axes' names and the legend."""
    ax.plot(centre + np.cos(FULL_TURN), np.sin(FULL_TURN), color=GREY, lw=0.7, ls="--", zorder=1)
    ax.set_aspect("equal", "datalim")
    label_axes(ax, f"Re {symbol}", f"Im {symbol}")
    add_legend(ax)


def multipliers(data: ReportData) -> Drawing:
    """Plot the Floquet multipliers of a periodic orbit or a fixed point, with the unit circle."""
    # With q = 1, each circle of the spectrum holds one multiplier, in polar form.
    circles = data.require_point("fixed-point", "orbit", "hybrid-orbit").spectrum().circles
    largest_log = np.log(LARGEST_MULTIPLIER)

    def draw(ax: Axes) -> None:
        for circle in circles:
            z = np.exp(min(circle.log_radius, largest_log) + 1j * circle.argument)
            if circle.tangential:
                ax.plot(z.real, z.imag, "o", ms=9, mfc="none", color=ORANGE, label="trivial")
            elif circle.log_radius > largest_log:
                label = f"beyond {LARGEST_MULTIPLIER:g}"
                ax.plot(z.real, z.imag, "X", ms=8, color=BLUE, label=label)
            else:
                ax.plot(z.real, z.imag, "o", ms=5, color=BLUE, label="transversal")
        _frame_complex_plane(ax, centre=0.0, symbol="μ")

    caption = (
        "A multiplier inside the dashed unit circle contracts. Leaving it at +1 is a fold, at −1 a "
        "period doubling, and as a complex pair a Neimark–Sacker bifurcation."
    )
    return Drawing(caption, [draw])


def eigenvalues(data: ReportData) -> Drawing:
    """Plot the eigenvalues of an equilibrium, with the imaginary axis."""
    values = cast(Array, data.require_point("equilibrium").eigenvalues)

    def draw(ax: Axes) -> None:
        ax.axvline(0, color=GREY, lw=0.7, ls="--")
        ax.plot(values.real, values.imag, "o", ms=5, color=BLUE)
        label_axes(ax, "Re λ", "Im λ")

    caption = (
        "An eigenvalue left of the dashed line contracts. Crossing it at 0 is a fold or a branch "
        "point, and as a complex pair a Hopf bifurcation."
    )
    return Drawing(caption, [draw])


def decay(data: ReportData) -> Drawing:
    """Plot how simulated trajectories approach the solution, beside the rate that is predicted."""
    solution = data.require_point("fixed-point", "curve", "orbit", "torus")
    stability = solution.discrete.stability
    invariant = stability.function.invariant
    if is_large(invariant.model) or invariant.model.delays:
        raise Inapplicable("This figure is drawn only for small models without delays.")
    if len(invariant.phases) == invariant.model.layout.size:
        raise Undefined(f"The {solution.object} fills the state space, so nothing can approach it.")
    perturbation = _perturbation_size(stability.solution_error)
    start_angles = [0.0] * len(invariant.angles)
    distances = for_log_axis(
        solution.decay(*start_angles, size=perturbation, count=PERTURBED_TRAJECTORIES)
    )
    decay_time = solution.spectrum().decay_time

    def draw(ax: Axes) -> None:
        returns = np.arange(len(distances))
        ax.semilogy(returns, distances, color=BLUE, lw=0.7, alpha=0.6)
        if decay_time:
            # The prediction never levels off, and must not stretch the axis.
            ax.set_ylim(ax.get_ylim())
            predicted = for_log_axis(np.nanmax(distances[0]) * np.exp(-returns / decay_time))
            ax.plot(returns, predicted, color=ORANGE, ls="--", label="slowest exponent")
        label_axes(ax, "return" if invariant.is_flow else "iterate", "distance")
        add_legend(ax)

    caption = (
        f"Twelve trajectories start {perturbation:.0e} of the states' scales away, and approach "
    )
    if invariant.phases:
        caption += (
            "those that their asymptotic phases predict. They level off at the error of that "
            "linear prediction, or of the solution."
        )
    else:
        caption += "the solution. They level off at its error."
    return Drawing(caption, [draw])


def _perturbation_size(solution_error: float) -> float:
    """Return a power of ten that is, within limits, well above the solution's relative error."""
    wanted = PERTURBATION_PER_ERROR * solution_error
    size = np.clip(wanted, SMALLEST_PERTURBATION, LARGEST_PERTURBATION)
    return 10.0 ** np.ceil(np.log10(size))


def fourier(data: ReportData) -> Drawing:
    """Plot the decay of the solution's Fourier modes in φ, which shows how smooth it is."""
    solution = data.require_point("curve", "torus")
    modes = solution.spectrum().fourier
    assert modes is not None
    amplitudes = for_log_axis(modes.amplitudes)
    if not np.isfinite(amplitudes[modes.wave_numbers > 0]).any():
        raise Undefined("The periodic part of the solution is constant in φ: it has no modes.")

    def draw(ax: Axes) -> None:
        ax.semilogy(modes.wave_numbers, amplitudes, ".", color=BLUE)
        ax.locator_params(axis="x", nbins=5, integer=True)
        label_axes(ax, "wave number k", "amplitude")

    if has_rotation_vector(solution):
        where = " along φ1, with the other angles at 0"
    elif solution.object == "torus":
        where = " at τ = 0"
    else:
        where = ""
    caption = (
        f"The largest Fourier mode in φ of each band of wave numbers{where}. On a mesh that "
        "resolves the solution they fall to the tolerance or below; here the highest quarter "
        f"holds a share of {modes.tail:.1e}."
    )
    return Drawing(caption, [draw])
