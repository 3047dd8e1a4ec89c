"""The kinds of invariant object. It imports nothing, so that jobs are checked without delay."""

KINDS = {"curve": "map", "fixed-point": "map", "orbit": "flow", "torus": "flow"}
ANGLES = {"curve": ("phi",), "fixed-point": (), "orbit": ("tau",), "torus": ("phi", "tau")}
# Products of two indices must fit in 64 bits.
LARGEST_Q = 2_000_000_000
