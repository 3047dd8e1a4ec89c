"""Fixed points, curves, orbits and tori as problems to which users can add stages."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.bifurcations.neimark_sacker import PARENTS, Birth, birth_at
from torus.builders.problem import Problem, one_of
from torus.discretization.guess import Guess
from torus.discretization.objects import KINDS, LARGEST_Q
from torus.discretization.time_mesh import DEFAULT_DEGREE, MOST_INTERVALS
from torus.discretization.tori import guesses
from torus.discretization.tori.links import parameter_vector
from torus.discretization.tori.mesh import Subject
from torus.models import Function, Model, constant
from torus.models.function import NO_COLUMNS
from torus.problems import stages as staging
from torus.problems.relations import Relation
from torus.results.driver import Start
from torus.results.invariant import InvariantSolution


class _Imposed(Function):
    """What forcing says of ρ and T. Its parameters are the model's, then the ones it sets.

    map: ρ − ω/2π.    flow: T − 2π/ω₁, and with two angles also ρ − ω₂/ω₁.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.inputs, self.outputs = model, 0, len(model.forcing)
        self.names = ("T", "rho")[: self.outputs] if model.kind == "flow" else ("rho",)

    def imposed(self, p: Array) -> tuple[Array, Array]:
        """The values (outputs,), and their derivatives (P, outputs) by the model's parameters."""
        omega, _, slopes = self._model.frequencies.linearize(np.empty((1, 0)), p, np.arange(len(p)))
        omega, slopes = omega[0], slopes[:, 0]
        if self._model.kind == "map":
            return omega / (2 * np.pi), slopes / (2 * np.pi)
        values = np.append(2 * np.pi, omega[1:]) / omega[0]
        above = np.column_stack([np.zeros(len(p)), slopes[:, 1:]])
        return values, (above - slopes[:, :1] * values) / omega[0]

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        values, slopes = self.imposed(p[: -self.outputs])
        by_parameter = np.vstack([-slopes, np.eye(self.outputs)])[columns, None]
        return (p[-self.outputs :] - values)[None], np.zeros((1, self.outputs, 0)), by_parameter

    def value(self, x: Array, p: Array) -> Array:
        return self.linearize(x, p, NO_COLUMNS)[0]

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        return self.linearize(x, p, np.arange(len(p)))[2][:, 0] @ weights[0]


def _whole(value: Any, where: str, least: int, most: int) -> Any:
    if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(
            f"{where}: expected a whole number from {least} to {most:,}, not {value!r}."
        )
    return value if value is None else int(value)


def _intervals(given: int | Sequence[float] | None) -> int | tuple[float, ...] | None:
    if given is None or np.ndim(given) == 0:
        return _whole(given, "intervals", 1, 50 * MOST_INTERVALS)
    times = np.asarray(given, float)
    if len(times) < 2 or times[0] != 0 or times[-1] != 1 or not (np.diff(times) > 0).all():
        raise InputError("intervals: mesh points must increase from 0 to 1.")
    return tuple(times.tolist())


class InvariantProblem(Problem):
    """What `curve`, `orbit`, `torus` and `fixed_point` return. See docs/python.md."""

    _solution_type = InvariantSolution

    def __init__(
        self,
        model: Model,
        object: str,
        guess: guesses.Given | InvariantSolution | None = None,
        *,
        simulate: Sequence[float] | None = None,
        samples: Array | None = None,
        times: Array | None = None,
        rho: float | str | None = None,
        T: float | str | None = None,
        free: str | Iterable[str] = (),
        q: int | None = None,
        max_q: int | None = None,
        scheme: str = "high-order",
        degree: int = DEFAULT_DEGREE,
        intervals: int | Sequence[float] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(model, Model) or model.kind != KINDS[object]:
            raise InputError(f"A {object} needs a {KINDS[object].title()}, not {model!r}.")
        self._subject = subject = Subject(
            model,
            object,
            _whole(q, "q", 1, LARGEST_Q),
            _whole(max_q, "max_q", q or 1, LARGEST_Q),
            one_of(scheme, ("high-order", "first-order"), "scheme") == "first-order",
            _whole(degree, "degree", 2, 7),
            _intervals(intervals),
        )
        if len(model.forcing) > subject.is_flow + subject.rotates:
            raise InputError(f"With {len(model.forcing)} imposed angles there is no {object}.")
        super().__init__(**options)
        subject.require_room(
            (subject.q or 1) * (len(guesses.first_times(subject, None)) - 1), 2, self._method
        )
        wanted = {name: constant(v, name) for name, v in (("rho", rho), ("T", T)) if v is not None}
        self._free = tuple(name for name in staging.listed(free) if name != "rho")
        self._require_sensible(wanted)
        self._guess = self._given_start(guess, simulate, samples, times, wanted)
        values = self._starting_values(wanted)
        self.add_parameters({name: values[name] for name in model.parameters})
        self.add_variables({name: values[name] for name in subject.frequencies})
        self._declare([f"phase.{angle}" for angle in subject.phases], is_zero=True)
        self._declare(list(model.monitors), is_zero=False)
        if model.forcing:
            imposed = _Imposed(model)
            names = tuple(f"forcing.{name}" for name in imposed.names)
            self._relate(Relation(names, imposed, (*model.parameters, *imposed.names), True))
        if self._free:
            self.free(*self._free).fix("rho", **({"rho": wanted["rho"]} if "rho" in wanted else {}))
            self._origins = {"rho": values["rho"]}

    def _require_sensible(self, wanted: dict[str, float]) -> None:
        subject = self._subject
        for name in wanted.keys() - set(subject.frequencies):
            raise InputError(f"A {subject.object} has no {name}. Leave it out.")
        if wanted.get("T", 1.0) <= 0:
            raise InputError(f"T: expected a positive number, not {wanted['T']:g}.")
        if abs(wanted.get("rho", 0.0)) > 1e6:
            raise InputError(f"rho: {wanted['rho']:g} is beyond the limit of 1e6.")
        if self._free and ("phi" not in subject.phases or len(self._free) > 1):
            raise InputError(
                "free: name the one parameter that keeps rho fixed, where rho is not imposed by "
                "forcing. To free others, call .free() on the problem and hold something else."
            )

    def _given_start(
        self, guess: Any, simulate: Any, samples: Any, times: Any, wanted: dict[str, float]
    ) -> Guess | InvariantSolution | Birth:
        subject, ranks = self._subject, self._method.engine.ranks
        if sum(start is not None for start in (guess, simulate, samples)) != 1:
            raise InputError("Give exactly one of guess, simulate and samples to start from.")
        if isinstance(guess, InvariantSolution):
            kinds = (subject.object, PARENTS.get(subject.object))
            if guess.object not in kinds or guess.model.state != subject.model.state:
                raise InputError(
                    f"The start is a {guess.object} with the states {guess.model.state}, and the "
                    f"problem a {subject.object} with {subject.model.state}."
                )
            if len(guess.model.forcing) != len(subject.model.forcing):
                raise InputError("The start and the problem differ in their imposed angles.")
            return guess if guess.object == subject.object else birth_at(guess, wanted.get("rho"))
        if guess is not None:
            return guess if isinstance(guess, Guess) else guesses.guess_from(guess, subject)
        from torus.starts.samples import guess_from_samples
        from torus.starts.simulation import guess_from_simulation

        rough = (subject.object, wanted.get("rho"), wanted.get("T"))
        if simulate is not None:
            return ranks.on_root(lambda: guess_from_simulation(subject.model, simulate, *rough))
        return ranks.on_root(lambda: guess_from_samples(subject.model, samples, times, *rough))

    def _starting_values(self, wanted: dict[str, float]) -> dict[str, float]:
        """The parameters, ρ and T that go with the guess."""
        subject, model, guess = self._subject, self._subject.model, self._guess
        values = {**model.parameters, **wanted}
        if isinstance(guess, Birth):
            values["rho"], guess = guess.rho, guess.parent
        if isinstance(guess, InvariantSolution):
            values |= {
                name: guess.values[name]
                for name in (*values, *subject.frequencies)
                if name in guess.values
            }
        else:
            known = {name: v for name, v in (("rho", guess.rho), ("T", guess.T)) if v is not None}
            values = {**known, **values, **guess.parameters, **(known if guess.measured else {})}
        if model.forcing:
            imposed = _Imposed(model)
            with np.errstate(all="ignore"):
                found = imposed.imposed(parameter_vector(model, values))[0]
            if not np.isfinite(found).all() or (subject.is_flow and found[0] <= 0):
                raise InputError(
                    "model.forcing: frequencies must be finite, and the first positive."
                )
            values |= dict(zip(imposed.names, found.tolist(), strict=True))
        if isinstance(guess, Guess):
            guesses.check_guess(subject, guess, values)
            self._guess = guess = guesses.oriented(subject, guess, values)
            if not values.keys() >= set(subject.frequencies):
                values |= guesses.suggested_frequencies(subject, guess, values)
            if values.get("T", 1.0) <= 0:
                raise InputError("start.guess: it runs across the flow. Give a rough T.")
        return values

    def add_average(self, name: str, source: Any) -> Self:
        """A monitor that averages an expression, or a function like the model's, over it."""
        self._require_new([name])
        model = self._subject.model.with_monitors({name: source})
        self._subject = replace(self._subject, model=model)
        self._declare([name], is_zero=False)
        return self

    def _starts(self) -> Iterator[Start]:
        subject, guess = self._subject, self._guess
        values = {**self._stages.values, **(self._origins if "rho" in self.held else {})}
        if isinstance(guess, Birth):
            yield from guess.starts(subject)
            return
        if isinstance(guess, InvariantSolution):
            yield guesses.start_at(subject, guess._field, guess._x, values)
            return
        adapts = (subject.rotates and not subject.q) or (subject.is_flow and not subject.intervals)
        for refinement in (1, 4, 16)[: 3 - (subject.object == "torus") if adapts else 1]:
            yield guesses.start_from(subject, guess, values, self._method.engine.ranks, refinement)

    def _independent(self) -> tuple[str, ...]:
        """All parameters, with ρ and T responding, unless added equations leave too few free."""
        if len(self._parameters) == self.deficit:
            return self._parameters
        swapped = "rho" in self.held and self._free and self._free[0] not in self.held
        return (
            staging.rechosen(self._stages, self.held, self._free, ["rho"]) if swapped else self.held
        )

    def _differentiated(self) -> tuple[str, ...]:
        return (*self._subject.frequencies, *self._stages.monitors)


def fixed_point(model: Model, guess: Any = None, **options: Any) -> InvariantProblem:
    """The problem M(x, p) = x."""
    return InvariantProblem(model, "fixed-point", guess, **options)


def curve(model: Model, guess: Any = None, **options: Any) -> InvariantProblem:
    """The problem M(v(φ), p) = v(φ + ρ). With `free`, that parameter adjusts and ρ is held."""
    return InvariantProblem(model, "curve", guess, **options)


def orbit(model: Model, guess: Any = None, **options: Any) -> InvariantProblem:
    """The problem v' = T f(v, p), v(1) = v(0)."""
    return InvariantProblem(model, "orbit", guess, **options)


def torus(model: Model, guess: Any = None, **options: Any) -> InvariantProblem:
    """The problem ∂_τ v = T f(v, p), v(φ, 1) = v(φ + ρ, 0). `free` is as for a curve."""
    return InvariantProblem(model, "torus", guess, **options)
