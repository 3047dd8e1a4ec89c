"""The kinds of invariant object. It imports nothing, so that jobs are checked without delay."""

OBJECTS = {"map": ("curve", "fixed-point", "torus"), "flow": ("orbit", "torus")}
DIMENSIONS = {"fixed-point": 0, "curve": 1, "orbit": 1}
# Even the coarsest grid of more angles would have billions of points.
MOST_ANGLES = 8
# Products of two indices must fit in 64 bits.
LARGEST_Q = 2_000_000_000
