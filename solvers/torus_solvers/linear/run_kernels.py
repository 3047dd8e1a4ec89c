"""The sweeps of chain_kernels.py along many runs of equal length, in one compiled call.

A *run* is a stretch of a chain whose F_k are all −I. Each array is as in chain_kernels.py, with one
more axis in front that counts the runs.
"""

from collections.abc import Sized

from ..arrays import Array
from ..jit.kernels import kernel
from . import chain_kernels


@kernel
def factor(size: Sized, blocks: Array, transforms: Array, spikes: Array, folded: Array) -> None:
    """Fold each run, and fill `transforms`, `spikes` and `folded`."""
    for k in range(len(blocks)):
        chain_kernels.factor(size, blocks[k], None, transforms[k], spikes[k], folded[k])


@kernel
def factor_large(blocks: Array, transforms: Array, spikes: Array, folded: Array) -> None:
    """Do `factor` with LAPACK and BLAS. Raises LinAlgError at a singular step."""
    for k in range(len(blocks)):
        chain_kernels.factor_large(blocks[k], None, transforms[k], spikes[k], folded[k])


@kernel
def eliminate(size: Sized, transforms: Array, r: Array, z: Array) -> None:
    """Transform each run's right-hand side r into z."""
    for k in range(len(z)):
        chain_kernels.eliminate(size, transforms[k], r[k], z[k])


@kernel
def eliminate_transposed(size: Sized, transforms: Array, z: Array) -> None:
    """Apply the transpose of `eliminate` to z, in place."""
    for k in range(len(z)):
        chain_kernels.eliminate_transposed(size, transforms[k], z[k])


@kernel
def substitute(size: Sized, transforms: Array, spikes: Array, z: Array, ends: Array) -> None:
    """Turn z into the solution in place, given both ends of each run."""
    for k in range(len(z)):
        chain_kernels.substitute(size, transforms[k], spikes[k], None, z[k], ends[k])


@kernel
def substitute_transposed(
    size: Sized, transforms: Array, spikes: Array, x: Array, z: Array, ends: Array
) -> None:
    """Apply the transpose of `substitute` to x: fill z[:, 1:] and `ends`."""
    for k in range(len(x)):
        chain_kernels.substitute_transposed(
            size, transforms[k], spikes[k], None, x[k], z[k], ends[k]
        )
