"""The stability of one solution: its exponents, invariant bundles and phase responses.

About a normally hyperbolic object the state space splits into the tangents of the free phases, a
stable bundle and an unstable one. The *fibres* are the subspaces of the last two at one point. The
*frame* is the tangents with their duals, the phase responses. `Stability` computes each part when
it is first needed, and refuses what does not exist. The rules of the verdict are in `verdict.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method

from torus.invariants.interpolant import Parameterization, products_with_rows
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.chain import ChainCocycle
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.cocycles.rotation import RotationCocycle
from torus.stability.exponents import Exponents, compute_exponents
from torus.stability.frame import Frame, tangential_projection
from torus.stability.regularity import Regularity, section_regularity
from torus.stability.saddles import Splitting
from torus.stability.transfer import SmoothMatrices
from torus.stability.verdict import (
    Signs,
    Verdict,
    judge,
    judge_by_signs,
    why_phases_are_not_isolated,
)

# Bundles with a larger relative error than this may not exist at all. The error of a saddle's
# stable and unstable bundles is taken relative to their smallest angle.
LARGEST_BUNDLE_ERROR = 0.1
# A single transversal exponent below this, beyond its error, means that area is preserved.
ZERO_EXPONENT = 1e-10
# Its error counts up to this size only, so that a poor estimate is not taken for conservation.
LARGEST_CREDITED_ERROR = 1e-7

Angles: TypeAlias = tuple[Any, ...]
"""A number or an array for each angle of the object. They broadcast to the shape (...)."""


@dataclass(frozen=True, eq=False)
class Stability:
    """The linearized dynamics about a solution. Methods and computed properties are collective."""

    cocycle: Cocycle
    method: Method
    """How linear systems are solved."""
    solution_error: float
    """The relative error of the solution."""
    kink: str | None = None
    """Why the dynamics have only one-sided derivatives here, if that is so."""

    # What kind of solution it is.

    @property
    def rotates(self) -> bool:
        """Whether the solution is a curve or a torus."""
        return isinstance(self.cocycle, RotationCocycle)

    @property
    def why_no_blocks(self) -> str | None:
        """Why the cocycle's blocks are not the derivatives in the model's own states, if so.

        That is so for the reduced cocycle of a large model, whose subclass overrides this.
        """
        return None

    @property
    def chain(self) -> ChainCocycle:
        """The cocycle, with its transfer matrices. Raises InputError with `why_no_blocks`."""
        if self.why_no_blocks:
            raise InputError(self.why_no_blocks)
        return cast(ChainCocycle, self.cocycle)

    @property
    def smooth_matrices(self) -> SmoothMatrices:
        """The matrices of `chain`. Raises InputError if the model has events."""
        matrices = self.chain.matrices
        if not isinstance(matrices, SmoothMatrices):
            raise self._events_error()
        return matrices

    @property
    def function(self) -> Parameterization:
        """The solution as a function of its angles. Raises InputError if the model has events."""
        if self.cocycle.base.function is None:
            raise self._events_error()
        return self.cocycle.base.function

    def require_smooth(self) -> None:
        """Raise InputError unless the model has no events, and all its directions are known."""
        _ = self.smooth_matrices

    def _events_error(self) -> InputError:
        name = self.cocycle.base.name
        return InputError(f"This needs a smooth model, and the {name} has events.")

    def regularity(self) -> Regularity:
        """Measure the smoothness in φ of a curve or torus."""
        return section_regularity(*self.function.periodic_section())

    # Exponents and multipliers.

    @cached_property
    def exponents(self) -> Exponents:
        """The Lyapunov exponents per return, with their errors."""
        return compute_exponents(self.cocycle, self.solution_error)

    @cached_property
    def arguments(self) -> Array:
        """The argument of the whole chain's multiplier, for each transversal exponent."""
        return self.cocycle.arguments(len(self.exponents.transversal))

    @property
    def log_multipliers(self) -> Array:
        """The reported exponents per return, largest first, plus i times their `arguments`."""
        return self.exponents.all + 1j * self.exponents.aligned(self.arguments)

    @property
    def multipliers(self) -> Array | None:
        """The Floquet multipliers of a periodic orbit or a fixed point, and otherwise None."""
        if not isinstance(self.cocycle, CycleCocycle):
            return None
        with np.errstate(all="ignore"):
            logs = self.log_multipliers
            multipliers = np.exp(logs)
        is_real = logs.imag % np.pi == 0
        multipliers.imag[is_real] = 0.0
        return multipliers

    @property
    def eigenvalues(self) -> Array | None:
        """The leading eigenvalues of an equilibrium, and otherwise None."""
        if not isinstance(self.cocycle, EquilibriumCocycle):
            return None
        return self.log_multipliers / self.cocycle.base.time

    # The bundles.

    @cached_property
    def _frame_or_reason(self) -> Frame | str | None:
        """The frame, or why none exists. It is None for a cocycle that does not solve for one."""
        if reason := why_phases_are_not_isolated(self):
            return reason
        try:
            with np.errstate(all="ignore"):
                frame = self.cocycle.frame(replace(self.method, preconditioner="orbit"))
        except NumericalError as error:
            return f"its tangential and transversal directions cannot be separated ({error})"
        if frame is not None and not frame.error < LARGEST_BUNDLE_ERROR:
            return f"the mesh does not resolve its bundles (relative error {frame.error:.1e})"
        return frame

    @property
    def why_no_frame(self) -> str | None:
        """Why the phases have no responses, if that is so."""
        outcome = self._frame_or_reason
        return outcome if isinstance(outcome, str) else None

    def require_frame(self) -> None:
        """Raise NumericalError if the phases have no responses."""
        if self.why_no_frame:
            raise NumericalError(
                f"This {self.cocycle.base.name} has no phase response and no "
                f"projections: {self.why_no_frame}.",
                "no splitting",
            )

    @property
    def frame(self) -> Frame:
        """The tangents and phase responses. Raises NumericalError if there are none.

        It is for a cocycle with a chain, which those of equilibria and rotation vectors lack.
        """
        self.require_frame()
        assert isinstance(self._frame_or_reason, Frame)
        return self._frame_or_reason

    @cached_property
    def splitting(self) -> Splitting | None:
        """The stable and unstable bundles of a saddle, or None if they cannot be told apart."""
        try:
            splitting = self.cocycle.splitting(self.exponents.transversal)
        except NumericalError:
            return None
        if splitting is None:
            return None
        is_resolved = splitting.roughness < LARGEST_BUNDLE_ERROR * min(splitting.angles.values())
        return splitting if is_resolved else None

    # What follows from them.

    @cached_property
    def verdict(self) -> Verdict:
        """Whether and how the solution is normally hyperbolic."""
        return judge(self)

    def signs(self, is_critical: bool) -> Signs:
        """Judge by the exponents alone. `is_critical` says that one is zero here by design."""
        return judge_by_signs(self, is_critical)

    def require_attracting(self, what: str) -> None:
        """Raise NumericalError unless the solution attracts. `what` names that which needs it."""
        word, reason = self.verdict
        if word != "attracting":
            raise NumericalError(
                f"{what} needs an attracting object, which nearby trajectories approach. The "
                f"verdict here is '{word}'. {reason}",
                "not attracting",
            )

    def why_degenerate(self, responding: Sequence[str], on_locus: bool) -> str | None:
        """Return why the variables `responding` are no functions of the others, if that is known.

        `on_locus` says that the problem has a locus's equations, which make a locked set regular.
        """
        cocycle = self.cocycle
        if cocycle.why_degenerate:
            return None if on_locus else cocycle.why_degenerate
        has_free_phi = any(angle != "tau" for angle in cocycle.base.phases)
        has_single_exponent = cocycle.size == len(cocycle.base.phases) + 1
        only_frequencies_respond = all(
            name.partition(".")[0] in ("rho", "T") for name in responding
        )
        if not (has_free_phi and has_single_exponent and only_frequencies_respond):
            return None
        error = min(self.exponents.errors[0], LARGEST_CREDITED_ERROR)
        if abs(self.exponents.transversal[0]) < ZERO_EXPONENT + error:
            return (
                "the system preserves area, so invariant curves of many rotation numbers exist "
                "at the same parameters, and rho is not a function of them"
            )
        return None

    # Values at any angles.

    def tangent(self, angles: Angles, along: str | None) -> Array:
        """Return the derivative (..., n) of the states by the angle `along`, or by the first."""
        matrices = self.smooth_matrices
        angle = self._angle(along)
        if angle != "tau" and matrices.has_small_divisors and not self.why_no_frame:
            # The frame's tangent is free of the rounding that differences in φ amplify.
            return self.frame.at(*angles).tangents[..., 0, :]
        return matrices.tangent(angle, *angles)

    def response(self, angles: Angles, of: str | None) -> Array:
        """Return the gradient (..., n) of the asymptotic phase `of`, or of the first free one."""
        index = self._phase_index(of)
        return self.frame.at(*angles).responses[..., index, :]

    def response_along(self, directions: Array, angles: Angles, of: str | None) -> Array:
        """Return the response (..., m) of a phase to kicks along these directions (m, n)."""
        return products_with_rows(lambda *chunk: self.response(chunk, of), directions, angles)

    def states_and_responses(self, *angles: ArrayLike) -> tuple[Array, Array]:
        """Return the states (..., n), and the responses (..., k, n) of all free phases."""
        samples = self.frame.at(*angles)
        return samples.states, samples.responses

    def projections(self, angles: Angles) -> tuple[Array, Array]:
        """Return the projections (..., n, n) on the tangential and on the transversal bundle."""
        samples = self.frame.at(*angles)
        tangential = tangential_projection(samples.tangents, samples.responses)
        return tangential, np.eye(tangential.shape[-1]) - tangential

    def fibres(self, angles: Angles, kind: str) -> Array:
        """Return orthonormal columns (..., n, dimension) of the "stable" or "unstable" bundle.

        Raises NumericalError unless the solution attracts, repels, or is a resolved saddle.
        """
        word, reason = self.verdict
        is_stable = kind == "stable"
        splitting = self.splitting if word == "saddle" else None
        if splitting is not None:
            projectors, dimension = splitting.projectors[kind], splitting.dimensions[kind]
            matrices = self.smooth_matrices
            return matrices.basis(splitting.circle, projectors, dimension, is_stable, *angles)
        if word not in ("attracting", "repelling"):
            raise NumericalError(f"No invariant fibres were found. {reason}", "no splitting")
        # One bundle is empty, and the other is the kernel of the responses.
        normals = self.frame.at(*angles).responses.swapaxes(-1, -2)
        transversal = np.linalg.qr(normals, "complete")[0][..., normals.shape[-1] :]
        return transversal if is_stable == (word == "attracting") else transversal[..., :0]

    # Names that the user gives.

    def free_phase(self, name: str | None = None) -> str:
        """Return the free phase `name`, or the first. Raises InputError if there is none such."""
        hint = ""
        if self.cocycle.base.forcing_angles:
            hint = (
                " Forcing imposes one, and where forcing sets the phase no kick shifts it for long."
            )
        return self._choose(name, self.cocycle.base.phases, "free phase", hint)

    def _phase_index(self, name: str | None) -> int:
        return self.cocycle.base.phases.index(self.free_phase(name))

    def _angle(self, name: str | None) -> str:
        return self._choose(name, self.function.invariant.angles, "angle")

    def _choose(self, name: str | None, known: tuple[str, ...], what: str, hint: str = "") -> str:
        """Return `name`, or by default the first `known` one. Raises InputError for any other."""
        kind = self.cocycle.base.name
        if not known:
            raise InputError(f"This {kind} has no {what}.{hint}")
        if name is not None and name not in known:
            choices = " or ".join(known)
            raise InputError(f"{name!r} is no {what} of this {kind}.{hint} Take {choices}.")
        return name or known[0]
