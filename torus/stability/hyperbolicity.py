"""Whether an object is normally hyperbolic, and its invariant splitting if so."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import multipliers
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.bordered import Method

from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.function import Sampler
from torus.stability.exponents import MARGIN, Exponents, is_uniform, resolved_blocks, tangential
from torus.stability.frame import Frame, frame_of, tangential_projection
from torus.stability.saddles import Splitting, splitting_of

NEUTRAL = "not normally hyperbolic"
# Bundles with a larger relative error than this may not exist at all.
UNRESOLVED = 0.1


@dataclass(frozen=True, eq=False)
class Linearized:
    """The linearized dynamics about a solution. Each part is computed when first needed."""

    sampler: Sampler
    method: Method
    estimate: float
    """The relative error of the solution."""

    @cached_property
    def point(self) -> InvariantEvaluation:
        return InvariantEvaluation(self.sampler.field, self.sampler.x, self.sampler.values, ())

    @cached_property
    def exponents(self) -> Exponents:
        return self.point.exponents.widened(self.estimate)

    @cached_property
    def arguments(self) -> Array:
        """Of the transversal multipliers of the whole chain."""
        point, rates = self.point, self.exponents
        if len(rates.transversal) <= 1 and point.field.subject.is_flow:
            return np.zeros(len(rates.transversal))
        with np.errstate(all="ignore"):
            chain = multipliers(resolved_blocks(point), point.field.ranks)
        if len(rates.transversal) == 1:
            return np.array([np.pi * (np.cos(chain.arguments.sum()) < 0)])
        return np.delete(chain.arguments, tangential(chain, rates.phases))

    @cached_property
    def _frame(self) -> Frame | str:
        """The frame, or why there is none."""
        subject, rates = self.sampler.field.subject, self.exponents
        # On an orbit only a second multiplier at +1 interferes with the phase.
        resonant = subject.rotates | (np.abs(self.arguments) <= 1e-6 + MARGIN * rates.errors)
        if subject.phases and (rates.undecided & resonant).any():
            return "a transversal exponent is zero within its error"
        try:
            with np.errstate(all="ignore"):
                frame = frame_of(self.sampler, replace(self.method, preconditioner="orbit"))
        except NumericalError as error:
            return f"its tangential and transversal directions cannot be separated ({error})"
        if not frame.error < UNRESOLVED:
            return f"the mesh does not resolve its bundles (relative error {frame.error:.1e})"
        return frame

    @property
    def why_no_frame(self) -> str | None:
        return self._frame if isinstance(self._frame, str) else None

    @property
    def frame(self) -> Frame:
        if isinstance(self._frame, str):
            raise NumericalError(
                f"This {self.sampler.field.subject.object} has no phase response and no "
                f"projections: {self._frame}.",
                "no splitting",
            )
        return self._frame

    @cached_property
    def splitting(self) -> Splitting | None:
        """Of a saddle, if its bundles can be told apart."""
        try:
            found = splitting_of(self.point, int((self.exponents.transversal > 0).sum()))
        except NumericalError:
            return None
        return found if found.roughness < UNRESOLVED * min(found.angles.values()) else None

    @cached_property
    def verdict(self) -> tuple[str, str]:
        """One of four words, and the reason for it."""
        subject, rates = self.sampler.field.subject, self.exponents
        time = self.sampler.values.get("T", 1.0)
        found, errors = rates.transversal / time, rates.errors / time
        if len(found) == 0:
            return "attracting", "It fills the state space, so no direction leads away from it."
        nearest = int(np.lexsort((np.abs(found), ~rates.undecided))[0])
        value = f"{found[nearest]:.6g} (estimated error {errors[nearest]:.1e})"
        if rates.undecided.any():
            return NEUTRAL, f"The transversal exponent {value} cannot be told from zero."
        if not is_uniform(self.point, int((found > 0).sum())):
            return NEUTRAL, (
                "The imposed rho is rational, so each phi has exponents of its own, and their "
                "signs differ from those of the averages."
            )
        if subject.rotates and self.why_no_frame:
            return NEUTRAL, f"Hyperbolicity is not established: {self.why_no_frame}."
        if (found < 0).all():
            return "attracting", f"All transversal exponents are negative, the largest {value}."
        if (found > 0).all() and not rates.invertible:
            return NEUTRAL, "It repels on average, but not uniformly, since det V has zeros."
        if (found > 0).all():
            return "repelling", f"All transversal exponents are positive, the smallest {value}."
        if subject.rotates and self.splitting is None:
            return NEUTRAL, (
                "The transversal exponents have both signs, but no continuous stable and unstable "
                "bundles were found."
            )
        return "saddle", f"The transversal exponents have both signs; nearest to zero is {value}."

    def require_attracting(self, what: str) -> None:
        word, reason = self.verdict
        if word != "attracting":
            raise NumericalError(
                f"{what} needs an attracting object, which nearby trajectories approach. The "
                f"verdict here is '{word}'. {reason}",
                "not attracting",
            )

    def tangent(self, angles: tuple[Any, ...], along: str | None) -> Array:
        sampler, subject = self.sampler, self.sampler.field.subject
        at = sampler.places(*angles)
        if self._chosen(along, sampler.angles, "angle") == "tau":
            return at.shaped(sampler.velocity(sampler.states(at), at.phi, at.tau))
        if "phi" in subject.phases and not self.why_no_frame:
            return at.shaped(self.frame.at(*angles)[1][:, 0])
        return at.shaped(sampler.differenced(at))

    def response(self, angles: tuple[Any, ...], of: str | None) -> Array:
        at, phases = self.sampler.places(*angles), self.sampler.field.subject.phases
        index = phases.index(self._chosen(of, phases, "free phase"))
        return at.shaped(self.frame.at(*angles)[2][:, index])

    def projections(self, angles: tuple[Any, ...]) -> tuple[Array, Array]:
        at = self.sampler.places(*angles)
        along = at.shaped(tangential_projection(*self.frame.at(*angles)[1:]))
        return along, np.eye(along.shape[-1]) - along

    def fibres(self, angles: tuple[Any, ...], kind: str) -> Array:
        at, (word, reason) = self.sampler.places(*angles), self.verdict
        if word == "saddle" and self.splitting is not None:
            return at.shaped(self.splitting.basis(self.sampler, at, kind))
        if word not in ("attracting", "repelling"):
            raise NumericalError(f"No invariant fibres were found. {reason}", "no splitting")
        responses = self.frame.at(*angles)[2]
        kernel = np.linalg.qr(responses.swapaxes(1, 2), "complete")[0][..., responses.shape[1] :]
        return at.shaped(
            kernel if (kind == "stable") == (word == "attracting") else kernel[..., :0]
        )

    def require_phases(self) -> None:
        self._chosen(None, self.sampler.field.subject.phases, "free phase")

    def _chosen(self, name: str | None, known: tuple[str, ...], what: str) -> str:
        subject = self.sampler.field.subject
        why = " Forcing imposes its phase." if what != "angle" and subject.model.forcing else ""
        if not known:
            raise InputError(f"This {subject.object} has no {what}.{why}")
        if name is not None and name not in known:
            raise InputError(
                f"{name!r} is no {what} of this {subject.object}.{why} Take {' or '.join(known)}."
            )
        return name or known[0]
