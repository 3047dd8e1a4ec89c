"""The stability of a large model: leading exponents, and phase responses from the full model."""

from functools import cached_property
from typing import NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method

from torus.stability.cocycles.base import Cocycle, Reduction
from torus.stability.hyperbolicity import Angles, Stability

NEEDS_DENSE_BLOCKS = (
    "This needs the dense blocks of the discretization 'collocation'. A Fourier grid has only the "
    "leading directions."
)


def stability_of(cocycle: Cocycle, method: Method, estimate: float, kink: str | None) -> Stability:
    """Return the analysis that suits a cocycle. The arguments are those of `Stability`."""
    kind = LeadingStability if cocycle.reduction else Stability
    return kind(cocycle, method, estimate, kink)


class LeadingStability(Stability):
    """The analysis of a reduced cocycle, which refuses what needs all directions."""

    @property
    def _reduction(self) -> Reduction:
        return cast(Reduction, self.cocycle.reduction)

    @property
    def why_no_blocks(self) -> str | None:
        return NEEDS_DENSE_BLOCKS

    @cached_property
    def _responses(self) -> list[Array]:
        self.require_frame()
        return self._reduction.phase_responses(self.method)

    def _response_of(self, phase: str | None) -> Array:
        index = self._phase_index(phase)
        return self._responses[index]

    def states_and_responses(self, *angles: ArrayLike) -> tuple[Array, Array]:
        states = self.function(*angles)
        count = len(self.cocycle.base.phases)
        responses = states[..., :0]
        if count:
            responses = self._reduction.sampled(np.hstack(self._responses), *angles)
        return states, responses.reshape(*states.shape[:-1], count, states.shape[-1])

    def response(self, angles: Angles, of: str | None) -> Array:
        return self._reduction.sampled(self._response_of(of), *angles)

    def response_along(self, directions: Array, angles: Angles, of: str | None) -> Array:
        return self._reduction.sampled(self._response_of(of) @ directions.T, *angles)

    def tangent(self, angles: Angles, along: str | None) -> Array:
        angle = self._angle(along)
        return self._reduction.sampled(self._reduction.tangent(angle), *angles)

    def projections(self, angles: Angles) -> NoReturn:
        self.require_frame()
        raise InputError(NEEDS_DENSE_BLOCKS)

    def fibres(self, angles: Angles, kind: str) -> NoReturn:
        raise InputError(NEEDS_DENSE_BLOCKS)
