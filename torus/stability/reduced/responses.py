"""The stability of a large model: its leading exponents, with phase responses from the full model."""

from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method

from torus.stability.cocycles.base import Cocycle, Reduction
from torus.stability.hyperbolicity import Stability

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
        index = self.cocycle.base.phases.index(self.free_phase(phase))
        return self._responses[index]

    def with_responses(self, *angles: Any) -> tuple[Array, Array]:
        states = self.function(*angles)
        count = len(self.cocycle.base.phases)
        responses = states[..., :0]
        if count:
            responses = self._reduction.sampled(np.hstack(self._responses), *angles)
        return states, responses.reshape(*states.shape[:-1], count, states.shape[-1])

    def response(self, angles: tuple[Any, ...], of: str | None) -> Array:
        return self._reduction.sampled(self._response_of(of), *angles)

    def response_along(self, directions: Array, angles: tuple[Any, ...], of: str | None) -> Array:
        return self._reduction.sampled(self._response_of(of) @ directions.T, *angles)

    def tangent(self, angles: tuple[Any, ...], along: str | None) -> Array:
        angle = self._chosen(along, self.function.invariant.angles, "angle")
        return self._reduction.sampled(self._reduction.tangent(angle), *angles)

    def projections(self, angles: tuple[Any, ...]) -> NoReturn:
        self.require_frame()
        raise InputError(NEEDS_DENSE_BLOCKS)

    def fibres(self, angles: tuple[Any, ...], kind: str) -> NoReturn:
        raise InputError(NEEDS_DENSE_BLOCKS)
