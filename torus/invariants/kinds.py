"""The kinds of invariant object. It imports nothing, so that jobs are checked without delay."""

OBJECTS = {"map": ("curve", "fixed-point", "torus"), "flow": ("equilibrium", "orbit", "torus")}
DIMENSIONS = {"equilibrium": 0, "fixed-point": 0, "curve": 1, "orbit": 1}
RESTING = ("equilibrium", "fixed-point")
# The objects on which each bifurcation can be followed.
LOCI = {
    "fold": (*RESTING, "orbit"),
    "hopf": ("equilibrium",),
    "period-doubling": ("fixed-point", "orbit"),
    "neimark-sacker": ("fixed-point", "orbit"),
    "tongue": ("curve", "torus"),
}
# Even the coarsest grid of more angles would have billions of points.
MOST_ANGLES = 8
# Products of two indices must fit in 64 bits.
LARGEST_Q = 2_000_000_000


def named(kind: str) -> str:
    """With its article."""
    return f"{'an' if kind[0] in 'eo' else 'a'} {kind.replace('-', ' ')}"
