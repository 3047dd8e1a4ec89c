"""What lies ahead on a branch of invariant objects, and why the branch ends."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import Blocked, Course, Cursor, Obstacle, Outlook, Station
from torus_solvers.nonlinear.newton import Solved

from torus.bifurcations.breakdown import breakdown_of
from torus.bifurcations.period_doubling import critical_multiplier
from torus.bifurcations.resonance import Tongue, tongues
from torus.discretization import approximants
from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.mesh import Subject
from torus.discretization.tori.shape import Shape
from torus.problems.system import StagedLinearization, StagedSystem
from torus.results.endings import Ending, Guide, Rows

# The bunching at which a tongue's width and edges are known well enough to stop.
AT_THE_EDGE = 0.7
# The radius, and the arclength left, below which a shrinking object has collapsed.
VANISHING = 0.03
# The share of its largest size below which a transversal exponent has gone to zero.
NEUTRAL = 0.05
COSTLY_LINKS = 40_000


def widest_passable(tolerance: float) -> float:
    """A tongue of width 2w shifts ρ by w²/2δ at the distance δ. It is narrow if w²/2 is small."""
    return min(float(np.sqrt(8 * tolerance)), 1e-3)


class InvariantGuide(Guide):
    def __init__(self, course: Course, subject: Subject) -> None:
        super().__init__(course)
        self._subject = subject

    def confirms(self, kind: str, solved: Solved) -> bool:
        point = solved.iterate.linearization
        assert isinstance(point, StagedLinearization)
        assert isinstance(point.evaluation, InvariantEvaluation)
        return kind != "neimark-sacker" or critical_multiplier(point.evaluation, 1e-4) is not None

    def is_singular(self, target: float) -> bool:
        return self.course.name == "rho" and approximants.as_fraction(target) is not None

    def landed(
        self, cursor: Cursor, target: float, solve: Callable[[Cursor, float], Station]
    ) -> Station | None:
        """At a rational ρ whose resonant modes are below the tolerance, a modest mesh serves.

        A value within rounding of p/q lets it exceed q points. A fine one would be singular.
        """
        most = min(2 * Shape(cursor).field.mesh.circle.q, self._subject.largest_q)
        capped = _with_subject(cursor, replace(self._subject, max_q=most))
        station = solve(capped, target + 2e-15 * max(1.0, abs(target)))
        review = station.solved.review
        if review.unfinished:
            return None
        station.cursor.u.scalars[self.course.index] = target
        solved = replace(station.solved, review=replace(review, leaner=lambda: None))
        return Station(solved, "", _with_subject(station.cursor, self._subject))

    def outlook(self, cursor: Cursor) -> Outlook:
        shape, horizon = Shape(cursor), np.inf
        obstacles = self._collapse(shape)
        if self._can_lock(shape):
            ahead = tongues(shape, shape.slopes["rho"], 1e-2 * cursor.system.tolerance)
            obstacles += [self._obstacle(shape, tongue) for tongue in ahead]
        elif (
            self._subject.rotates and shape.roughness.value > 10 * 4 * np.pi**2 * shape.radius.value
        ):
            horizon = 1 / max(shape.roughness.rate - max(shape.radius.rate, 0.0), 1e-300)
            obstacles += self._blow_up(shape, horizon)
        return Outlook(tuple(obstacles), horizon)

    def _can_lock(self, shape: Shape) -> bool:
        return "phi" in self._subject.phases and abs(shape.slopes.get("rho", 0.0)) > 1e-12

    def _blow_up(self, shape: Shape, horizon: float) -> list[Obstacle]:
        """Unless max_q asks for them, costly points are not spent on a branch that must end."""
        mesh, name = shape.field.mesh, self.course.name
        if self._subject.max_q or mesh.circle.q * mesh.run < COSTLY_LINKS or horizon > 0.01:
            return []
        latest = float(shape.values[name] + 4 * horizon * shape.slopes[name])
        reason = f"q has grown to {mesh.circle.q}; give a larger max_q to go nearer"
        return [Obstacle(reason, "resolution", horizon, latest, latest, 1.0)]

    def _collapse(self, shape: Shape) -> list[Obstacle]:
        subject, name = self._subject, self.course.name
        if ("phi" if subject.rotates else "tau") not in subject.phases or shape.radius.rate > -1e-3:
            return []
        # The radius is linear in arclength near the end, and the parameter quadratic.
        distance = -1 / shape.radius.rate
        value = float(shape.values[name] + shape.slopes[name] * distance / 2)
        onto = {"curve": "a fixed point", "orbit": "an equilibrium", "torus": "a periodic orbit"}
        birth = "Neimark–Sacker" if subject.rotates else "Hopf"
        closeness = VANISHING / max(distance, shape.radius.value)
        if closeness > 0.3 and not _is_nearly_neutral(shape):
            closeness = 0.0
        return [
            Obstacle(
                f"the {subject.object} collapses onto {onto[subject.object]}, at a {birth} point "
                f"near {name} = {value:.7g}",
                "collapse",
                0.7 * distance,
                value,
                value,
                closeness,
                details={"collapse": {"parameter": name, "estimate": value}},
            )
        ]

    def _obstacle(self, shape: Shape, tongue: Tongue) -> Obstacle:
        name, a, rho = self.course.name, tongue.bunching, tongue.p / tongue.q
        distance = max(float((rho - shape.values["rho"]) / shape.slopes["rho"]), 1e-300)
        near, far, where = rho, rho, ""
        if name != "rho":
            way = shape.slopes[name] * distance
            near, far = (float(shape.values[name] + way / (1 + s * a)) for s in (1, -1))
            distance /= 1 + a
            digits = int(np.clip(3 + np.log10(abs(near) / (abs(far - near) + 1e-300) + 1), 4, 15))
            where = f", from about {name} = {near:.{digits}g} to {far:.{digits}g}"
        found = {"p": tongue.p, "q": tongue.q, "width": tongue.width}
        return Obstacle(
            f"the motion locks in the resonance rho = {tongue}, an Arnold tongue about "
            f"{tongue.width:.1e} wide in rho{where}",
            "resonance",
            distance,
            near,
            far,
            a / AT_THE_EDGE,
            tongue.width <= widest_passable(shape.cursor.system.tolerance),
            {"resonance": found | {"parameter": name, "edges": [near, far]}},
        )

    def crossed(self, before: Cursor, after: Cursor) -> tuple[str, ...]:
        start, stop, tolerance = Shape(before), Shape(after), after.system.tolerance
        if not self._can_lock(stop):
            return ()
        low, high = sorted((start.values["rho"], stop.values["rho"]))
        behind = tongues(stop, start.values["rho"] - stop.values["rho"], tolerance)
        passed = [tongue for tongue in behind if low < tongue.p / tongue.q < high]
        if not passed:
            return ()
        # Some slack, so that a tongue near the limit is judged alike from both sides.
        if passed[0].width > 1.5 * widest_passable(tolerance):
            raise NumericalError(f"the motion locks in the resonance rho = {passed[0]}", "locking")
        names = ", ".join(f"{tongue} (about {tongue.width:.0e})" for tongue in passed[:4])
        return (f"Stepped over narrow resonances, with their widths in rho: {names}.",)

    def ending(self, error: NumericalError, cursor: Cursor, rows: Rows) -> Ending:
        plain, subject, name = super().ending(error, cursor, rows), self._subject, self.course.name
        if error.cause in ("resonance", "locking"):
            return replace(plain, cause="resonance")
        settled = ("turned back", "closed loop", "too many points", "collapse")
        if error.cause in settled or not subject.rotates:
            return plain
        rates = [self._weakest_rate(row) for row in rows]
        if rates and max(rates) > 1e-6 and rates[-1] < NEUTRAL * max(rates):
            return Ending(
                f"the {subject.object} loses normal hyperbolicity: its weakest transversal "
                f"exponent has fallen in size from {max(rates):.2g} to {rates[-1]:.2g}, and "
                f"then {error}",
                "normal hyperbolicity",
                {"normal_hyperbolicity": {"exponent": rates[-1], "largest": max(rates)}},
            )
        found = breakdown_of(cursor, self.course)
        if found is None and error.cause == "resolution" and not isinstance(error, Blocked):
            advice = "no norm is seen to blow up, so max_q is the limit: raise it, or the tolerance"
            return replace(plain, reason=f"{error}; {advice}")
        if found is None:
            return plain
        place = f"{name} = {found.estimate:.10g} ± {found.uncertainty:.1e}"
        here = Shape(cursor).values[name]
        if 0 < (self.course.to - here) / (found.estimate - here) < 1 - found.share_uncertain(here):
            advice = f"the {subject.object} lasts until {place}, so raise max_q or the tolerance"
            return replace(plain, reason=f"{error}; {advice}")
        return Ending(
            f"the {subject.object} breaks down at {place}, where its H² norm blows up like the "
            f"distance to the power {-found.exponent:.2f}. On the way there, {error}",
            "breakdown",
            {"breakdown": {**vars(found), "parameter": name}},
        )

    def _weakest_rate(self, row: Mapping[str, Any]) -> float:
        """The least size of an exponent, leaving out those along the object."""
        sizes = sorted(
            abs(float(x)) for k, x in row.items() if k.startswith("lyapunov.") and _known(x)
        )
        return (*sizes[len(self._subject.phases) :], 0.0)[0]


def _is_nearly_neutral(shape: Shape) -> bool:
    """What is about to vanish attracts or repels weakly, unlike what merely becomes small."""
    point = InvariantEvaluation(shape.field, shape.cursor.u.links, shape.values, ())
    rates = np.sort(np.abs(point.multipliers.log_moduli)) / shape.field.mesh.circle.q
    return bool(rates[len(shape.field.subject.phases) :].min(initial=np.inf) < 1e-2)


def _known(value: object) -> bool:
    return isinstance(value, float | int) and bool(np.isfinite(value))


def _with_subject(cursor: Cursor, subject: Subject) -> Cursor:
    assert isinstance(cursor.system, StagedSystem)
    return replace(cursor, system=cursor.system.on(replace(Shape(cursor).field, subject=subject)))
