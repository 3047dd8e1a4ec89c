"""Evidence that a reduced basis has missed no direction of an orbit or a torus that matters.

That a reduced model's exponents stand still shows only that those which it holds have converged. A
*survey* looks beyond its basis. It marches perturbations through the full model (`marching.py`), in
one of two ways, and hands back *snapshots* of those that the basis should take in.

- A *whole* survey marches the identity through a closed chain of returns, and takes all the
  multipliers of the result. For a torus ρ is replaced by a fraction.
- A *sampled* survey marches one random vector, and after each return projects out the k leading
  directions that the reduced model knows. If any other exponent were above a *line* α, the vector
  would keep a part of size about e^{αt}, but for a small chance. So once it has shrunk far below
  that, there is none. That holds however far from normal the dynamics are. If it does not shrink,
  it has turned into the direction that was missed.

The steps damp the modes that they do not resolve. Those are much faster than the solution, and so
feel only its mean Jacobian. The roots of that pencil show whether any of them grows, and if one
does, the steps are made to resolve it.

Exponents are per return, and include the zeros of the phases.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, repeat

import numpy as np
import scipy.linalg
from torus_solvers.arrays import TINY, Array
from torus_solvers.eigen.exclusion import without_components
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.circle import Circle

from torus.invariants import approximants
from torus.stability.characteristic import characteristic_roots
from torus.stability.reduced.marching import MapMarcher, Marcher, RadauMarcher, history_nodes
from torus.stability.reduced.trials import ChainTrials, Trial

# The chance that a sampled survey misses a direction above its line.
MISS_PROBABILITY = 1e-4
# The fewest steps of a return. A mode that the first harmonic pumps then loses 1e-6 in a return.
FEWEST_STEPS = 16
# The steps in a period of the fastest significant harmonic of the Jacobian. A mode that it pumps
# alone has half its frequency, and loses 1e-4 in that period.
STEPS_PER_HARMONIC = 6
# The steps for each radian of a growing mode of the mean Jacobian, which then loses 4e-6 a radian.
STEPS_PER_RADIAN = 2
# The accuracy of a step in a sampled survey, which only has to tell decay from growth.
SAMPLED_ACCURACY = 1e-4
# That in a whole survey, which is used where the decay is slow.
WHOLE_ACCURACY = 1e-7
# An exponent of a whole survey is uncertain by about this.
WHOLE_ERROR = 1e-4
# The returns in the closed chain of a torus, at about which its fraction is within 1e-3 of ρ.
CHAIN_RETURNS = 21
# The multipliers of a product are resolved down to e to minus this, beside the largest.
RESOLVED_RANGE = 25.0
# A whole survey holds a matrix of this order several times, and finds its eigenvectors.
MOST_WHOLE_SIZE = 1600

# Work is counted in components that are taken through one step. Python's overhead in a step is
# about this much,
STEP_OVERHEAD = 2500
# and this much takes about a second, for which a whole survey is worth its further exponents.
CHEAP_WORK = 4e6
# No survey is made that takes more than this, beyond a share of the solve of a large model:
MOST_WORK = 1e8
# so much for each of its unknowns.
MOST_WORK_PER_UNKNOWN = 10
# A sampled survey is not judged before so many returns, in which a non-normal transient can pass.
FEWEST_RETURNS = 8
# It ends after this multiple of the returns that the known exponents predict.
PATIENCE = 2.5
# The snapshots come from so many last returns of a torus, which spread over its angles,
SNAPSHOT_RETURNS = 5
# and from so many times in each return.
SNAPSHOTS_PER_RETURN = 4
# The known directions are first carried until the others in them have shrunk by e to this power,
ALIGNMENT = 6.0
# but through no more than so many returns.
MOST_ALIGNING_RETURNS = 60


@dataclass(frozen=True, eq=False)
class Findings:
    """What one survey has seen."""

    snapshots: Array
    """Rows (K, n) in the units of the scales, with the root of their sum of squares 1 for each
    direction."""
    growing: int
    """The full model has at least so many positive exponents, none of which is a phase's."""
    ceiling: float
    """No direction outside those and the basis has a larger exponent. It may be ∞."""


@dataclass(frozen=True)
class _Plan:
    """A sampled survey beside k known directions, with the returns that it should need."""

    k: int
    line: float
    returns: float
    work: float


class Survey:
    """The surveys of one solution. Methods are collective.

    `harmonic` is the highest significant frequency of its Jacobian, in cycles per return.
    """

    def __init__(self, trials: ChainTrials, harmonic: float) -> None:
        equation = trials.equation
        self._trials = trials
        self._equation = equation
        self._harmonic = harmonic
        self._ranks = equation.grid.ranks
        self._rotation = equation.invariant.rotation(equation.values)
        self._seeds = count()
        self._may_be_whole = True
        unknowns = equation.grid.size * len(equation.scale)
        self._most_work = MOST_WORK + MOST_WORK_PER_UNKNOWN * unknowns

    def findings(self, trial: Trial, wanted: int, prefer_whole: bool) -> Findings | None:
        """Make the survey that shows most for its work, or return None if none can be made.

        So many of the trial's leading directions are `wanted`, and have converged.
        """
        known = trial.exponents[: wanted + 1]
        try:
            if self._steps is None:
                return None
            whole_work = self._whole_work()
            plan = self._cheapest_plan(known, self._first_decaying(known))
            if whole_work <= self._most_work:
                if prefer_whole or whole_work <= max(CHEAP_WORK, plan.work):
                    findings = self._whole(wanted)
                    if findings.ceiling > WHOLE_ERROR:
                        # Fast growth has drowned the other multipliers, as it would do again.
                        self._may_be_whole = False
                        return replace(findings, ceiling=np.inf)
                    return findings
            elif plan.work > self._most_work / PATIENCE:
                plan = self._cheapest_plan(known, line=0.0)
            return self._sampled(trial, plan) if plan.work <= self._most_work else None
        except NumericalError:
            return None

    # The steps, and the choice of a survey.

    @cached_property
    def _steps(self) -> int | None:
        """The steps of a return, or None if the modes that they would miss cannot be cleared."""
        equation = self._equation
        if not equation.invariant.is_flow:
            return 1
        search = partial(characteristic_roots, equation.mean_pencil, 1)
        roots = self._ranks.on_root(search)
        if roots.ceiling == np.inf:
            return None
        growing = roots.values[roots.values.real > roots.errors]
        for_growing = STEPS_PER_RADIAN * np.abs(growing).max(initial=0.0)
        return int(np.ceil(max(FEWEST_STEPS, STEPS_PER_HARMONIC * self._harmonic, for_growing)))

    def _marcher(self, accuracy: float) -> Marcher:
        if not self._equation.invariant.is_flow:
            return MapMarcher(self._equation)
        assert self._steps is not None
        return RadauMarcher(self._equation, self._steps, accuracy)

    def _work(self, vectors: int, returns: float) -> float:
        assert self._steps is not None
        return returns * self._steps * (STEP_OVERHEAD + vectors * len(self._equation.scale))

    @cached_property
    def _chain(self) -> tuple[int, int] | None:
        """The p and q of the closed chain of returns, or None for a rotation vector."""
        invariant = self._equation.invariant
        if invariant.has_rotation_vector:
            return None
        if not invariant.rotates:
            return 0, 1
        rho, point = self._rotation[0], Circle(0, 1, self._ranks)
        circle = approximants.closest_circle(rho, CHAIN_RETURNS, point, CHAIN_RETURNS // 4)
        return circle.p, circle.q

    def _whole_work(self) -> float:
        assert self._steps is not None
        size = len(self._equation.scale) * history_nodes(self._equation, self._steps)
        if self._chain is None or size > MOST_WHOLE_SIZE or not self._may_be_whole:
            return np.inf
        return self._work(size, self._chain[1])

    def _first_decaying(self, known: Array) -> float:
        """Return the largest exponent that decays and is no phase's, or else the least resolved."""
        phases = np.argsort(np.abs(known))[: len(self._equation.invariant.phases)]
        transversal = np.delete(known, phases)
        return float(transversal[transversal < 0].max(initial=-np.inf).clip(-RESOLVED_RANGE, 0))

    def _cheapest_plan(self, known: Array, line: float) -> _Plan:
        """Choose k, so that the next known exponent lies far enough below the line."""
        plans = [_Plan(0, line, np.inf, np.inf)]
        shrinking = np.log(len(known) ** 0.5 / MISS_PROBABILITY)
        for k in np.flatnonzero(known < line).tolist():
            returns = max(shrinking / (line - known[k]), 2.0)
            plans.append(_Plan(k, line, returns, self._work(1, returns)))
        return min(plans, key=lambda plan: plan.work)

    # The two kinds of survey.

    def _sampled(self, trial: Trial, plan: _Plan) -> Findings:
        marcher = self._marcher(SAMPLED_ACCURACY)
        shape = (1, marcher.nodes, len(self._equation.scale))
        history = np.random.default_rng(next(self._seeds)).standard_normal(shape)
        snapshots: list[Array] = []
        kept_returns = SNAPSHOT_RETURNS if self._equation.invariant.rotates else 1
        log_size = 0.0
        for done, known in enumerate(self._known_histories(trial, plan.k, marcher), 1):
            phi = (done - 1) * self._rotation
            history, of_return = _with_snapshots(marcher.through_return(history, phi), marcher)
            snapshots = [*snapshots, of_return][-kept_returns:]
            remainder = without_components(history.reshape(1, -1), known)
            # All ranks must decide alike, whatever their rounding.
            growth = float(self._ranks.max(np.linalg.norm(remainder))) + TINY
            if not np.isfinite(growth):
                raise NumericalError("the perturbations overflow", "not finite")
            history = remainder.reshape(shape) / growth
            log_size += np.log(growth)
            if log_size - plan.line * done < np.log(MISS_PROBABILITY):
                return Findings(np.zeros((0, shape[2])), growing=0, ceiling=plan.line)
            if done >= max(FEWEST_RETURNS, PATIENCE * plan.returns):
                break
        return Findings(_unit_rows(np.concatenate(snapshots)), growing=0, ceiling=np.inf)

    def _known_histories(self, trial: Trial, k: int, marcher: Marcher) -> Iterator[Array]:
        """Yield the k leading directions of a trial at the end of each return, without end.

        They are orthonormal rows, each a flattened history.
        """
        model, scale = trial.model, self._equation.scale
        if not k:
            yield from repeat(np.zeros((0, marcher.nodes * len(scale))))
        blocks_from = self._trials.return_blocks(trial)
        gap = trial.exponents[k - 1] - trial.exponents[k]
        aligning = int(ALIGNMENT / max(gap, ALIGNMENT / MOST_ALIGNING_RETURNS)) + 1
        frame = np.random.default_rng(0).standard_normal((model.size, k))
        for number in count(-aligning):
            for block in blocks_from(number * self._rotation % 1):
                frame = np.linalg.qr(block @ frame)[0]
            if number >= 0:
                histories = model.histories(frame.T, marcher.lags) / scale
                yield _orthogonalized(histories).reshape(k, -1)

    def _whole(self, wanted: int) -> Findings:
        assert self._chain is not None
        p, q = self._chain
        marcher = self._marcher(WHOLE_ACCURACY)
        n = len(self._equation.scale)
        starts = (np.arange(q) * p % q / q)[:, None]
        history = np.eye(marcher.nodes * n).reshape(-1, marcher.nodes, n)
        log_factor = 0.0
        for phi in starts:
            history, _ = _with_snapshots(marcher.through_return(history, phi), marcher, count=0)
            norm = np.linalg.norm(history) + TINY
            if not np.isfinite(self._ranks.max(norm)):
                raise NumericalError("the perturbations overflow", "not finite")
            history = history / norm
            log_factor += np.log(norm)
        monodromy = history.reshape(len(history), -1).T
        logs, leading = self._ranks.on_root(
            partial(_leading_subspace, monodromy, log_factor, wanted, q * WHOLE_ERROR)
        )

        history = leading.reshape(len(leading), marcher.nodes, n)
        snapshots = []
        for phi in starts:
            history, of_return = _with_snapshots(marcher.through_return(history, phi), marcher)
            snapshots.append(of_return)
            history = _orthogonalized(history)
        least_resolved = logs[0] - RESOLVED_RANGE
        growing = int((logs > max(least_resolved, q * WHOLE_ERROR)).sum())
        ceiling = logs[len(leading) :].max(initial=least_resolved) / q
        return Findings(_unit_rows(np.concatenate(snapshots)), growing, ceiling)


def _with_snapshots(
    histories: Iterator[Array], marcher: Marcher, count: int = SNAPSHOTS_PER_RETURN
) -> tuple[Array, Array]:
    """Return the last history of a return, and orthonormal perturbations (count, K, n) within."""
    # Uneven spacing keeps a mode from showing the same phase in all of them.
    shares = np.sqrt(np.arange(1, count + 1) / max(count, 1))
    chosen = set(np.ceil(shares * marcher.steps).tolist())
    snapshots = []
    for step, history in enumerate(histories, 1):
        if step in chosen:
            snapshots.append(_orthogonalized(history)[:, -1])
    return history, np.array(snapshots)


def _orthogonalized(history: Array) -> Array:
    """Return orthonormal histories whose first few span what the first few of these do."""
    orthonormal = np.linalg.qr(history.reshape(len(history), -1).T)[0]
    return np.asarray(orthonormal.T.reshape(history.shape))


def _unit_rows(snapshots: Array) -> Array:
    """Return snapshots (times, K, n) as rows, scaled as `Findings.snapshots` are."""
    sizes = np.sqrt((snapshots**2).sum(axis=(0, 2), keepdims=True))
    return np.asarray((snapshots / (sizes + TINY)).reshape(-1, snapshots.shape[2]))


def _leading_subspace(
    monodromy: Array, log_factor: float, wanted: int, neutral: float
) -> tuple[Array, Array]:
    """Return the log moduli of all multipliers, largest first, and rows that span the leading.

    The true monodromy matrix is e^`log_factor` times this one. The leading are the `wanted`, and
    all whose log is above `neutral`, as far as they are resolved.
    """
    values, vectors = scipy.linalg.eig(monodromy)
    logs = np.log(np.abs(values) + TINY) + log_factor
    order = np.lexsort((-values.imag, -logs))
    resolved = int((logs > logs.max() - RESOLVED_RANGE).sum())
    leading = min(max(wanted, int((logs > neutral).sum()) + 1), resolved)
    if values[order[leading - 1]].imag > 0:
        leading += 1
    chosen = order[:leading]
    rows = np.where(values[chosen].imag >= 0, vectors[:, chosen].real, vectors[:, chosen].imag).T
    return logs[order], rows
