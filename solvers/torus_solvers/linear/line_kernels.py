"""The sweeps of chain_kernels.py along many runs of equal length. The first axis counts runs."""

from typing import Any

from ..arrays import Array
from ..jit.kernels import kernel
from . import chain_kernels


@kernel
def factor(size: Any, blocks: Array, steps: Array, anchors: Array, ends: Array) -> None:
    for k in range(len(blocks)):
        chain_kernels.factor(size, blocks[k], None, steps[k], anchors[k], ends[k])


@kernel
def factor_large(blocks: Array, steps: Array, anchors: Array, ends: Array) -> None:
    for k in range(len(blocks)):
        chain_kernels.factor_large(blocks[k], None, steps[k], anchors[k], ends[k])


@kernel
def eliminate(size: Any, steps: Array, r: Array, z: Array) -> None:
    for k in range(len(z)):
        chain_kernels.eliminate(size, steps[k], r[k], z[k])


@kernel
def eliminate_transposed(size: Any, steps: Array, z: Array) -> None:
    for k in range(len(z)):
        chain_kernels.eliminate_transposed(size, steps[k], z[k])


@kernel
def substitute(size: Any, steps: Array, anchors: Array, z: Array, ends: Array) -> None:
    for k in range(len(z)):
        chain_kernels.substitute(size, steps[k], anchors[k], None, z[k], ends[k])


@kernel
def substitute_transposed(
    size: Any, steps: Array, anchors: Array, x: Array, z: Array, ends: Array
) -> None:
    for k in range(len(x)):
        chain_kernels.substitute_transposed(size, steps[k], anchors[k], None, x[k], z[k], ends[k])
