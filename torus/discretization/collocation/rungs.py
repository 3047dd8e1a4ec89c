"""The rungs of a ladder under collocation: successive approximants p/q of the rotation number."""

from math import ceil

from torus.invariants import approximants

# Rungs closer than this would agree without having converged.
LEAST_RATIO = 1.3
# A wider gap between two convergents gets a rung between them.
LARGEST_RATIO = 4


def next_q(rho: float, q: int, max_q: int, forced: bool) -> int | None:
    """Return the next convergent's denominator or, across a wide gap, a good one between.

    `forced` says that forcing imposes ρ. Returns None if no q up to `max_q` will do.
    """
    least = ceil(LEAST_RATIO * q)
    most = min(max_q, LARGEST_RATIO * q)
    denominators = (denominator for _, denominator in approximants.convergents(rho))
    convergent = next((denominator for denominator in denominators if denominator >= least), None)
    if convergent is not None and convergent <= most:
        return convergent
    for low in (2 * q, least):
        between = approximants.approximant(rho, low, max_q, forced) if low <= max_q else None
        if between is not None and least <= between[1] <= max_q:
            return between[1]
    return None


def shortfall(rho: float, q: int, max_q: int) -> str | None:
    """Return why a ladder ended at q, if that is far below its top."""
    fraction = approximants.as_fraction(rho)
    if fraction is not None and fraction[1] == q and LEAST_RATIO * q <= max_q:
        return f"rho = {fraction[0]}/{q} is rational, so the ladder ends at its denominator."
    if LARGEST_RATIO * q <= max_q:
        return f"The ladder ends at q = {q}, since no finer mesh up to {max_q} suits this rho."
    return None
