"""Whether an object is normally hyperbolic, and its invariant splitting if so."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method

from torus.invariants.interpolant import Parameterization, products_with_rows
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.chain import ChainCocycle
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.cocycles.rotation import RotationCocycle
from torus.stability.exponents import MARGIN, Exponents, exponents
from torus.stability.frame import Frame, tangential_projection
from torus.stability.regularity import Regularity, section_regularity
from torus.stability.saddles import Splitting
from torus.stability.transfer import SmoothMatrices

NEUTRAL, ELLIPTIC = "not normally hyperbolic", "elliptic"
# Bundles with a larger relative error than this may not exist at all.
UNRESOLVED = 0.1
# At a point that was located as a bifurcation, an exponent below this is the one that crosses.
CROSSING = 1e-6


@dataclass(frozen=True, eq=False)
class Stability:
    """The linearized dynamics about a solution. Each part is computed when first needed."""

    cocycle: Cocycle
    method: Method
    estimate: float
    """The relative error of the solution."""
    kink: str | None = None
    """Why the dynamics have only one-sided derivatives here, if that is so."""

    @property
    def _has_events(self) -> InputError:
        return InputError(
            f"This needs a smooth model, and the {self.cocycle.base.name} has events."
        )

    @property
    def chain(self) -> ChainCocycle:
        """The cocycle, if its transfer matrices are the derivatives in the model's own states."""
        if self.why_no_blocks:
            raise InputError(self.why_no_blocks)
        return cast(ChainCocycle, self.cocycle)

    @property
    def smooth(self) -> SmoothMatrices:
        """Those matrices, if the model has no events either."""
        if not isinstance(self.chain.matrices, SmoothMatrices):
            raise self._has_events
        return self.chain.matrices

    def require_smooth(self) -> None:
        """Raise InputError unless the model has no events, and all its directions are known."""
        _ = self.smooth

    @property
    def function(self) -> Parameterization:
        """The solution, as a smooth function of its angles."""
        if self.cocycle.base.function is None:
            raise self._has_events
        return self.cocycle.base.function

    @property
    def rotates(self) -> bool:
        """Whether the solution is a curve or a torus."""
        return isinstance(self.cocycle, RotationCocycle)

    def with_responses(self, *angles: Any) -> tuple[Array, Array]:
        """The states (..., n), and the responses (..., k, n) of all free phases."""
        states, _, responses = self.frame.at(*angles)
        return states, responses

    @property
    def why_no_blocks(self) -> str | None:
        """Why the cocycle's blocks are not the derivatives in the model's own states, if so."""
        return None

    def regularity(self) -> Regularity:
        return section_regularity(*self.function.periodic_section())

    @cached_property
    def exponents(self) -> Exponents:
        return exponents(self.cocycle, self.estimate)

    @cached_property
    def arguments(self) -> Array:
        """Of the transversal multipliers of the whole chain."""
        return self.cocycle.arguments(len(self.exponents.transversal))

    @property
    def log_multipliers(self) -> Array:
        """Complex (n,), largest first. The real parts are per return, and the others per chain."""
        rates = self.exponents
        return rates.all + 1j * np.append(self.arguments, np.zeros(rates.phases))[rates.order]

    @property
    def multipliers(self) -> Array | None:
        if not isinstance(self.cocycle, CycleCocycle):
            return None
        with np.errstate(all="ignore"):
            values = np.exp(logs := self.log_multipliers)
        values.imag[logs.imag % np.pi == 0] = 0.0
        return values

    @property
    def eigenvalues(self) -> Array | None:
        return (
            self.log_multipliers / self.cocycle.base.time
            if isinstance(self.cocycle, EquilibriumCocycle)
            else None
        )

    @cached_property
    def _why_neutral(self) -> str | None:
        if self.kink or self.cocycle.why_degenerate:
            return self.kink or self.cocycle.why_degenerate
        cocycle, rates = self.cocycle, self.exponents
        if cocycle.base.conserved and cocycle.base.phases:
            return "it lies in a family, along which the frequencies change"
        # On an orbit only a second multiplier at +1 interferes with the phase.
        resonant = self.rotates | (np.abs(self.arguments) <= 1e-6 + MARGIN * rates.errors)
        if cocycle.base.phases and (rates.undecided & resonant).any():
            return "a transversal exponent is zero within its error"
        return None

    @cached_property
    def _frame(self) -> Frame | str | None:
        """The frame, or why there is none."""
        if self._why_neutral:
            return self._why_neutral
        try:
            with np.errstate(all="ignore"):
                frame = self.cocycle.frame(replace(self.method, preconditioner="orbit"))
        except NumericalError as error:
            return f"its tangential and transversal directions cannot be separated ({error})"
        if frame is not None and not frame.error < UNRESOLVED:
            return f"the mesh does not resolve its bundles (relative error {frame.error:.1e})"
        return frame

    @property
    def why_no_frame(self) -> str | None:
        return self._frame if isinstance(self._frame, str) else None

    def require_frame(self) -> None:
        if self.why_no_frame:
            raise NumericalError(
                f"This {self.cocycle.base.name} has no phase response and no "
                f"projections: {self.why_no_frame}.",
                "no splitting",
            )

    @property
    def frame(self) -> Frame:
        self.require_frame()
        return cast(Frame, self._frame)

    @cached_property
    def splitting(self) -> Splitting | None:
        """Of a saddle, if its bundles can be told apart."""
        try:
            found = self.cocycle.splitting(self.exponents.transversal)
        except NumericalError:
            return None
        if found is None:
            return None
        return found if found.roughness < UNRESOLVED * min(found.angles.values()) else None

    @cached_property
    def _conservative(self) -> tuple[str, str] | None:
        """The verdict where exponents are zero for a reason, and not by chance."""
        cocycle, rates = self.cocycle, self.exponents
        if cocycle.base.conserved and not len(rates.transversal):
            return ELLIPTIC, "Every direction across it leads to another of its family."
        if not rates.undecided.any() or not cocycle.preserved:
            return None
        if (rates.transversal[~rates.undecided] > 0).any():
            largest = rates.transversal[0] / cocycle.base.time
            return (
                "saddle",
                f"It is unstable at the rate {largest:.6g}, and also has neutral directions.",
            )
        turning = cocycle.turning_speeds(self.arguments) > 3 * np.sqrt(rates.errors)
        if rates.errors.max() < UNRESOLVED / 100 and len(turning) % 2 == 0 and turning.all():
            return (
                ELLIPTIC,
                "The system is conservative, and small perturbations neither grow nor decay.",
            )
        return None

    @cached_property
    def verdict(self) -> tuple[str, str]:
        """One of five words, and the reason for it."""
        cocycle, rates = self.cocycle, self.exponents
        found, errors = rates.transversal / cocycle.base.time, rates.errors / cocycle.base.time
        if self.kink:
            return NEUTRAL, f"The linearization does not hold: {self.kink}."
        if cocycle.why_degenerate:
            return NEUTRAL, f"It is no smooth {cocycle.base.name}: {cocycle.why_degenerate}."
        if conservative := self._conservative:
            return conservative
        if len(found) == 0:
            return "attracting", "It fills the state space, so no direction leads away from it."
        nearest = int(np.lexsort((np.abs(found), ~rates.undecided))[0])
        value = f"{found[nearest]:.6g} (estimated error {errors[nearest]:.1e})"
        if rates.undecided.any():
            return NEUTRAL, f"The transversal exponent {value} cannot be told from zero."
        if not self.cocycle.is_uniform(int((found > 0).sum())):
            return NEUTRAL, (
                "The imposed rho is rational, so each phi has exponents of its own, and their "
                "signs differ from those of the averages."
            )
        if self.rotates and not cocycle.base.conserved and self.why_no_frame:
            return NEUTRAL, f"Hyperbolicity is not established: {self.why_no_frame}."
        if (found < 0).all():
            return "attracting", f"All transversal exponents are negative, the largest {value}."
        if (found > 0).all() and not rates.invertible:
            return NEUTRAL, "It repels on average, but not uniformly, since det V has zeros."
        if (found > 0).all():
            return "repelling", f"All transversal exponents are positive, the smallest {value}."
        if self.rotates and self.splitting is None:
            return NEUTRAL, (
                "The transversal exponents have both signs, but no continuous stable and unstable "
                "bundles were found."
            )
        return "saddle", f"The transversal exponents have both signs; nearest to zero is {value}."

    def by_signs(self, located: bool) -> str:
        """The column point.stability. Unlike the verdict, it does not look for the bundles."""
        rates, found = self.exponents, self.exponents.transversal
        unstable, crossing = int((found > 0).sum()), located and (np.abs(found) < CROSSING).any()
        if not (self.kink or self.cocycle.why_degenerate or crossing) and self._conservative:
            return self._conservative[0]
        if self.kink or self.cocycle.why_degenerate or crossing or rates.undecided.any():
            return "undecided"
        if len(found) and not self.cocycle.is_uniform(unstable):
            return "undecided"
        if unstable < len(found) or not unstable:
            return "saddle" if unstable else "attracting"
        return "repelling" if rates.invertible else "undecided"

    def require_attracting(self, what: str) -> None:
        word, reason = self.verdict
        if word != "attracting":
            raise NumericalError(
                f"{what} needs an attracting object, which nearby trajectories approach. The "
                f"verdict here is '{word}'. {reason}",
                "not attracting",
            )

    def why_degenerate(self, responding: Sequence[str], on_locus: bool) -> str | None:
        """Why the variables `responding` are not functions of the others, if that is known."""
        cocycle = self.cocycle
        if cocycle.why_degenerate:
            return None if on_locus else cocycle.why_degenerate
        has_free_phi = any(angle != "tau" for angle in cocycle.base.phases)
        if not (has_free_phi and cocycle.size == len(cocycle.base.phases) + 1):
            return None
        if {name.partition(".")[0] for name in responding} <= {"rho", "T"}:
            rates = self.exponents
            if abs(rates.transversal[0]) < 1e-10 + min(rates.errors[0], 1e-7):
                return (
                    "the system preserves area, so invariant curves of many rotation numbers exist "
                    "at the same parameters, and rho is not a function of them"
                )
        return None

    def tangent(self, angles: tuple[Any, ...], along: str | None) -> Array:
        matrices = self.smooth
        angle = self._chosen(along, self.function.invariant.angles, "angle")
        if angle != "tau" and matrices.has_small_divisors and not self.why_no_frame:
            return self.frame.at(*angles).tangents[..., 0, :]
        return matrices.tangent(angle, *angles)

    def response_along(self, directions: Array, angles: tuple[Any, ...], of: str | None) -> Array:
        """Return the response (..., m) of a phase to kicks along these directions (m, n)."""
        return products_with_rows(lambda *some: self.response(some, of), directions, angles)

    def response(self, angles: tuple[Any, ...], of: str | None) -> Array:
        index = self.cocycle.base.phases.index(self.free_phase(of))
        return self.frame.at(*angles)[2][..., index, :]

    def projections(self, angles: tuple[Any, ...]) -> tuple[Array, Array]:
        along = tangential_projection(*self.frame.at(*angles)[1:])
        return along, np.eye(along.shape[-1]) - along

    def fibres(self, angles: tuple[Any, ...], kind: str) -> Array:
        word, reason = self.verdict
        if word == "saddle" and (found := self.splitting) is not None:
            bundle = found.circle, found.projectors[kind], found.dimensions[kind]
            return self.smooth.basis(*bundle, kind == "stable", *angles)
        if word not in ("attracting", "repelling"):
            raise NumericalError(f"No invariant fibres were found. {reason}", "no splitting")
        columns = self.frame.at(*angles)[2].swapaxes(-1, -2)
        kernel = np.linalg.qr(columns, "complete")[0][..., columns.shape[-1] :]
        return kernel if (kind == "stable") == (word == "attracting") else kernel[..., :0]

    def free_phase(self, name: str | None = None) -> str:
        why = " Forcing imposes one, and where forcing sets the phase no kick shifts it for long."
        return self._chosen(
            name,
            self.cocycle.base.phases,
            "free phase",
            why if self.cocycle.base.forcing_angles else "",
        )

    def _chosen(self, name: str | None, known: tuple[str, ...], what: str, why: str = "") -> str:
        kind = self.cocycle.base.name
        if not known:
            raise InputError(f"This {kind} has no {what}.{why}")
        if name is not None and name not in known:
            raise InputError(
                f"{name!r} is no {what} of this {kind}.{why} Take {' or '.join(known)}."
            )
        return name or known[0]
