"""The kinds of invariant object. It imports nothing, so that jobs are checked without delay."""

# The objects that each kind of model has.
OBJECTS = {"map": ("curve", "fixed-point", "torus"), "flow": ("equilibrium", "orbit", "torus")}
# The number of angles of each object but a torus, which may have any number from two on.
DIMENSIONS = {"equilibrium": 0, "fixed-point": 0, "curve": 1, "orbit": 1}
# The objects that have no angles.
POINT_KINDS = ("equilibrium", "fixed-point")
# The objects on which each bifurcation can be followed.
LOCI = {
    "fold": (*POINT_KINDS, "orbit"),
    "hopf": ("equilibrium",),
    "period-doubling": ("fixed-point", "orbit"),
    "neimark-sacker": ("fixed-point", "orbit"),
    "tongue": ("curve", "torus"),
}
# Even the first grid of more angles, with 7 points along each, would have 40 million points.
MOST_ANGLES = 8
# Products of two indices must fit in 64 bits.
LARGEST_Q = 2_000_000_000


def with_article(kind: str) -> str:
    """Return a kind of object with its article, as in "an orbit" or "a fixed point"."""
    article = "an" if kind[0] in "eo" else "a"
    return f"{article} {kind.replace('-', ' ')}"
