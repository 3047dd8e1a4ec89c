"""The type of arrays, and the rounding of their numbers."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]


EPSILON = float(np.finfo(float).eps)
# A floor for divisors and for the arguments of logarithms, near the least normal double.
TINY = 1e-300
