"""Equilibria, fixed points, curves, orbits and tori, as problems to which users can add stages.

The discretization supplies the invariance equations on a mesh. The scalar stages around them are,
in this order,

- the model's parameters, which are held, and the frequencies ρ and T, which respond;
- a phase condition for each angle along which the object can slide;
- the model's monitors, averaged over the object;
- the equations by which forcing imposes ρ and T;
- for a conservative model, the unfolding of `unfolding.py`;
- for a locus, the defining equations of its bifurcation.

`rough` always holds the ρ and T that the user gave, by name. A *holder* is the parameter that
adjusts so that a ρ is held.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine

from torus.bifurcations.bifurcation import Birth
from torus.bifurcations.catalogue import LOCUS_OF, NOT_UNIQUE
from torus.bifurcations.defining import SingularMode
from torus.builders.problem import DEFAULT_TOLERANCE
from torus.builders.starting import Beginning, StartArguments, first_guess, starting_values
from torus.builders.switching import chosen_point, start_from_point
from torus.builders.unfolding import UnfoldingProblem
from torus.discretization.equations import Start
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.guess import Guess, GuessFormulas
from torus.invariants.kinds import OBJECTS, with_article
from torus.models import Model
from torus.models.function import Values
from torus.problems import stages as staging
from torus.problems.forcing import ForcingEquations
from torus.results.branch import Branch
from torus.results.solution import Solution
from torus.settings.jobs import checked_moves
from torus.settings.readers import as_arguments, read_arguments
from torus.settings.rules import checked_solve, warn_at_users_line
from torus.settings.tables import SolveSettings, StartSettings
from torus.storage.code import Code


class InvariantProblem(UnfoldingProblem):
    """The problem of an invariant object of a model. Each subclass names one kind of object."""

    _kind: ClassVar[str]
    _locus_unknowns: tuple[str, ...] = ()
    """The parameter that adjusts to hold a bifurcation, and the frequency of its mode, if any."""

    def __init__(
        self,
        model: Model,
        guess: GuessFormulas | Solution | Branch | None = None,
        *,
        simulate: Sequence[float] | None = None,
        samples: Array | str | os.PathLike[str] | None = None,
        times: Array | None = None,
        state: Sequence[float] | None = None,
        type: str | None = None,
        at: Mapping[str, float | str] | None = None,
        locus: str | None = None,
        dimension: int | None = None,
        rho: float | str | Sequence[float | str] | None = None,
        T: float | str | None = None,
        free: str | Iterable[str] = (),
        q: int | None = None,
        max_q: int | None = None,
        scheme: str = "high-order",
        degree: int | None = None,
        intervals: int | Sequence[float] | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        engine: str | Engine | None = None,
        comm: Any = None,
        preconditioner: str = "orbit",
        operator: str | None = None,
        discretization: str | None = None,
        exponents: int | None = None,
        warn: Callable[[str], None] | None = None,
    ) -> None:
        """Set up the problem for `model`, a `Map` or a `Flow`. Collective.

        Give exactly one of `guess`, `simulate`, `state` and `samples` as the start.

        - `guess` is an expression or a number for each state, a function of the object's angles
          that returns the states, an earlier `Solution`, or a `Branch`.
        - `simulate` is an initial condition, and `state` is one state near an orbit.
        - `samples` are points (N, n) or (n, N) of a trajectory or around a curve, with a flow's
          `times` if they are known. Without `times` it may also be an array with further columns,
          or the path of a start file.
        - `type` chooses the point of a branch, and switches to what is born there.
        - `at`, such as {"a": 0.3}, first moves a solution to other parameter values.

        These say what is solved for:

        - `rho` is the rotation number, and `T` the period or return time. Both are only rough,
          unless `free` names a parameter, which then adjusts so that ρ is held.
        - `dimension` is the number of a torus's angles, by default 2 or as many as are imposed.
        - `locus` is a bifurcation, such as "fold", at which the solution is held by the parameter
          in `free`. The guess must be such a point, or a branch that has one.

        These say how:

        - `discretization` is "collocation" or "fourier", by default the one that suits the model.
        - `q` is the number of points in φ. By default it adapts, up to `max_q`.
        - `intervals` is the number of intervals in τ, or a fixed mesh from 0 to 1, and `degree`
          that of the polynomials on them.
        - `scheme` is "high-order", or "first-order" for forward differences in φ.
        - `exponents` is the number of leading Lyapunov exponents that "fourier" gives. With 0,
          any discretization leaves out the stability, and so all bifurcations but folds.
        - `tolerance`, `engine`, `comm`, `preconditioner` and `operator` are as for a `Problem`.
        - `warn` is told how a file was read, or that a simulation had not settled. By default it
          is `warnings.warn`.

        docs/job-file.md has the defaults, under the keys of the same names. Where a job is refused
        for a key that has no effect, such as `q` for an orbit, Python warns.
        """
        self._require_model(model)
        solve = read_arguments(
            SolveSettings,
            "solve",
            object=self._kind,
            rho=rho,
            T=T,
            free=free,
            q=q,
            max_q=max_q,
            scheme=scheme,
            degree=degree,
            intervals=intervals,
            discretization=discretization,
            exponents=exponents,
            dimension=dimension,
            locus=locus,
        )
        with as_arguments():
            solve = checked_solve(solve, model, strict=False)
            start_keys = read_arguments(StartSettings, "start", at=at, type=type)
            moves = checked_moves(start_keys.at, solve, model)
        self._invariant, self._discretization = solve.discretized(model)
        self._holders = solve.holders(self._invariant)
        rough = solve.given_frequencies(self._invariant)

        point = None
        source: GuessFormulas | Beginning | None
        if isinstance(guess, Solution | Branch):
            point, source = self._set_out_from(guess, type, locus, rough)
        else:
            _refuse_without_point(at=moves, type=type, locus=locus)
            source = guess
        super().__init__(
            tolerance=tolerance,
            engine=engine,
            comm=comm,
            preconditioner=preconditioner,
            operator=operator,
        )
        arguments = StartArguments(source, simulate, state, samples, times)
        values = self._make_guess(arguments, point, rough, warn)

        self._add_object_stages(values)
        self._hold_rotation_numbers(rough, values)
        sampled = cast(Guess, self._guess) if point is None else point
        values |= self._hold_integrals(sampled, simulate if state is None else state, values)
        if locus:
            self._add_locus(LOCUS_OF[locus], solve.free, cast(Solution, point))
        self._move_to(moves, values)

    def add_average(self, name: str, source: Any) -> Self:
        """Add the monitor `name`: the average of `source` over the object.

        `source` is an expression in the states and parameters, or a Python function with the same
        arguments as the model's own.
        """
        self._require_new([name])
        model = self._invariant.model.with_monitors({name: source})
        self._invariant = replace(self._invariant, model=model)
        self._declare_functions([name], is_zero=False)
        return self

    # The steps of setting it up.

    def _require_model(self, model: object) -> None:
        """Raise InputError unless this is a model of a kind that has such an object."""
        kind = self._kind
        if not isinstance(model, Model) or kind not in OBJECTS[model.kind]:
            needed = " or a ".join(name.title() for name in OBJECTS if kind in OBJECTS[name])
            raise InputError(f"{with_article(kind).capitalize()} needs a {needed}, not {model!r}.")

    def _set_out_from(
        self, earlier: Solution | Branch, point_type: str | None, locus: str | None, rough: Values
    ) -> tuple[Solution, Beginning]:
        """Choose the point of an earlier result, and return it with the start that it gives.

        The object inherits from the point, as it does its number of periods after a doubling.
        """
        default_type = locus if isinstance(earlier, Branch) else None
        point = chosen_point(earlier, self._kind, point_type or default_type)
        self._invariant, start = start_from_point(
            self._invariant, self._discretization, point, point_type, locus, rough
        )
        if self._invariant.locked:
            # The q of a locked orbit is its period, and no choice.
            period = point.discrete.on_mesh.equations.settings.q
            settings = replace(self._discretization.settings, q=period)
            self._discretization = type(self._discretization)(settings)
        return point, start

    def _make_guess(
        self,
        arguments: StartArguments,
        point: Solution | None,
        rough: Values,
        warn: Callable[[str], None] | None,
    ) -> dict[str, float]:
        """Make and check the guess, and return its parameters and frequencies. Collective.

        `point` is the earlier solution from which it comes, if any.
        """
        invariant = self._invariant
        held_rho = rough.get("rho") if self._holders else None
        self._discretization.require_first_room(
            invariant, _equations_of(point), held_rho, self._method
        )
        guess = first_guess(invariant, self._method.engine.ranks, arguments, rough)
        for remark in _remarks_on(guess, point):
            if warn is None:
                warn_at_users_line(remark)
            else:
                warn(remark)
        self._guess, values = starting_values(invariant, guess, rough)
        return values

    def _add_object_stages(self, values: Values) -> None:
        """Add the parameters, the frequencies, the phase conditions, monitors and the forcing."""
        invariant = self._invariant
        model = invariant.model
        self.add_parameters({name: values[name] for name in model.parameters})
        self._declare_variables({name: values[name] for name in invariant.frequencies})
        self._declare_functions([f"phase.{angle}" for angle in invariant.phases], is_zero=True)
        self._declare_functions(list(model.monitors), is_zero=False)
        if model.forcing:
            self._add_relation(ForcingEquations(invariant).relation)

    def _hold_rotation_numbers(self, wanted: Values, values: Values) -> None:
        """Hold each ρ for which a parameter adjusts, as `wanted` or else at its starting value."""
        for rho, parameter in self._holders.items():
            self.free(parameter)
            self.fix(**{rho: wanted.get(rho, values[rho])})
            self._origins[rho] = values[rho]

    def _add_locus(self, locus: SingularMode, free: tuple[str, ...], point: Solution) -> None:
        """Hold the solution at the bifurcation that `point` is at, with `free` responding."""
        self.free(*free)
        self.fix(*self._invariant.rhos)
        self._locus_unknowns = free
        if locus.variable:
            frequency = point.values.get(locus.variable)
            if frequency is None:
                # The point was located on a branch, and does not come from a locus.
                cocycle = point.discrete.stability.cocycle
                frequency = locus.mode_frequency(cocycle.nontrivial_logs, cocycle.base.time)
            self._declare_variables({locus.variable: frequency})
            self._locus_unknowns += (locus.variable,)
        self._declare_functions(locus.zeros, is_zero=True)
        self._stages = replace(self._stages, locus=locus)

    def _move_to(self, targets: Values, values: Values) -> None:
        """Hold quantities at `targets`, which the first solve reaches from the start's `values`."""
        self._origins |= {name: values[name] for name in targets}
        self._moves = tuple(targets)
        self.fix(**targets)

    # What a solve asks of it.

    def _require_suitable_mesh(self, vary: str | None) -> None:
        if "rho" in self.held:
            rho = self._stages.values["rho"]
            earlier = _equations_of(self._guess)
            self._discretization.require_suited_to(self._invariant, earlier, rho, vary == "rho")

    def _starts(self) -> Iterator[Start]:
        """Yield the guess on its meshes, at the values that it has before anything is moved."""
        origins = {name: value for name, value in self._origins.items() if name in self.held}
        values = {**self._stages.values, **origins}
        guess = self._guess
        if isinstance(guess, Birth):
            yield from guess.starts(self._invariant, self._discretization)
        elif isinstance(guess, Solution):
            earlier = guess.discrete.on_mesh._replace(values=values)
            yield self._discretization.restart(self._invariant, earlier, self._tolerance)
        else:
            yield from self._discretization.starts(
                self._invariant, guess, values, self._method, self._tolerance
            )

    def _independent(self) -> tuple[str, ...]:
        """Return all parameters if they isolate a solution, so that ρ and T respond to them.

        Otherwise return what is held, with each held ρ exchanged for the parameter that holds it.
        If a continuation has freed a ρ or a level to vary something else, return what was held
        before.
        """
        if self._usually_held:
            return self._usually_held
        if len(self._parameters) == self.deficit and not self._stages.locus:
            return self._parameters
        exchanged = {
            rho: parameter
            for rho, parameter in self._holders.items()
            if rho in self.held and parameter not in self.held
        }
        return staging.held_after(
            self._stages, self.held, fix=list(exchanged.values()), free=list(exchanged)
        )

    def _differentiated(self) -> tuple[str, ...]:
        return (*self._locus_unknowns, *self._invariant.frequencies, *self._stages.monitors)

    def _code(self) -> Code:
        return Code(self._invariant.model, self._stages.relations)

    def _tables(self) -> dict[str, Any]:
        """Return the job for run.json, with the model and the keys that choose this problem."""
        invariant = self._invariant
        solve = {"object": invariant.kind} | self._discretization.job_keys(invariant)
        if locus := self._stages.locus:
            solve |= {"locus": locus.kind, "free": self._locus_unknowns[:1]}
        tables = super()._tables()
        tables["solve"] |= {key: value for key, value in solve.items() if value is not None}
        return invariant.model.describe() | tables


def _equations_of(start: Beginning | None) -> InvarianceEquations | None:
    """Return the equations of a start that is an earlier solution."""
    return start.discrete.on_mesh.equations if isinstance(start, Solution) else None


def _refuse_without_point(**arguments: object) -> None:
    """Raise InputError if one of these arguments, which all refer to an earlier point, is given."""
    for name, value in arguments.items():
        if value:
            raise InputError(
                f"{name}: this needs a solution or a branch as the guess, and there is none."
            )


def _remarks_on(guess: Beginning, point: Solution | None) -> list[str]:
    """Return what the user should know of a guess, and of the point from which it was made."""
    remarks = []
    if point is not None and guess is not point:
        remarks += [warning for warning in point.warnings if NOT_UNIQUE in warning]
    if isinstance(guess, Guess) and guess.remark:
        remarks.append(guess.remark)
    return remarks


class equilibrium(InvariantProblem):
    """The problem f(x, p) = 0 of an equilibrium x, for a `Flow` without forcing."""

    _kind = "equilibrium"


class fixed_point(InvariantProblem):
    """The problem M(x, p) = x of a fixed point x, for a `Map` without forcing."""

    _kind = "fixed-point"


class curve(InvariantProblem):
    """The problem M(v(φ), p) = v(φ + ρ) of an invariant curve v, for a `Map`.

    The angle φ has period 1, and the rotation number ρ is an unknown. With `free`, that parameter
    adjusts and ρ is held.
    """

    _kind = "curve"


class orbit(InvariantProblem):
    """The problem v' = T f(v, p), v(1) = v(0) of a periodic orbit v with period T, for a `Flow`."""

    _kind = "orbit"


class torus(InvariantProblem):
    """The problem ∂_τ v = T f(v, p), v(φ, 1) = v(φ + ρ, 0) of an invariant torus v.

    In the return time T, the flow turns the circles τ = const by the rotation number ρ. With
    `free`, that parameter adjusts and ρ is held.

    With a `dimension` above 2, and for a map, φ and ρ are vectors. `rho` and `free` then have an
    entry for each angle that forcing does not impose.
    """

    _kind = "torus"


# The class of each value of a job's solve.object.
PROBLEMS = {problem._kind: problem for problem in (equilibrium, fixed_point, curve, orbit, torus)}
