"""Weighted Birkhoff averages along a trajectory.

On a quasiperiodic trajectory a plain mean of N samples errs by O(1/N). With a smooth weight that
vanishes at both ends, the error falls faster than any power of 1/N.
"""

import numpy as np
from torus_solvers.arrays import Array


def birkhoff_mean(values: Array) -> Array:
    """Return the mean along axis 0, with the weight exp(−1/(s(1 − s))) for s from 0 to 1."""
    s = (np.arange(len(values)) + 0.5) / len(values)
    weights = np.exp(-1 / (s * (1 - s)))
    return np.asarray(weights @ values / weights.sum())
