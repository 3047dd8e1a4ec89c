"""Maps and flows: names, equations, parameters and monitors."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import find, shown, suggestion
from torus.models import declarations
from torus.models.angles import StateSpace
from torus.models.arguments import ARGUMENTS, checked
from torus.models.delays import Instant
from torus.models.expressions.values import constant
from torus.models.function import Function, Values
from torus.models.python import PythonFunction, Vectorized
from torus.models.scope import Scope
from torus.models.typed import from_sympy
from torus.models.vectors.explicit import Explicit
from torus.models.vectors.layout import Layout

if TYPE_CHECKING:
    from torus.models.vectors.vocabulary import Vocabulary

_NONE: Mapping[str, Any] = MappingProxyType({})
TABLES = ("let", "angles", "forcing", "sizes", "mass")


class Model:
    """What `Map` and `Flow` share. A model is immutable.

    `equations` is one text for each state, or a function f(x, p), or f(x, p, theta) if forced,
    with x of shape (n, N). `angles` gives the periods of states on a circle, and `forcing` the
    angular frequencies of imposed angles. `let` names subexpressions for the texts.
    The texts may be a table by state name, which then needs no `state`, and may be SymPy's
    expressions. In a flow without `forcing`, the angles follow from terms such as cos(w*t).
    `monitors` are averaged over a solution, and `integrals` are conserved.

    `sizes` gives the lengths of states that are vectors, `arrays` names constant vectors and
    matrices, and `mass` gives what multiplies a state's derivative. docs/large-models.md has more.

    With `delays`, a Python function takes a last argument: the states at each earlier time.

    `rhs` and each of `monitors` take the n states, then the same for each delay, and then the
    forcing angles in radians.
    `frequencies` takes no inputs. `periods` (n,) is 0 where a state is not an angle.
    """

    kind: ClassVar[str]

    state: tuple[str, ...]
    parameters: Mapping[str, float]
    periods: Array
    forcing: tuple[str, ...]
    rhs: Function
    frequencies: Function
    monitors: Mapping[str, Function]
    integrals: tuple[str, ...]
    """The names of the conserved quantities, which are among the monitors."""
    layout: Layout
    mass: Function | None
    """x ↦ M(p) x, or None for the identity."""
    vectors: "Vocabulary | None"
    """None if it has only scalar states, and no arrays or mass."""
    delays: Function | None
    """Of the parameters alone, if it has any."""
    _scope: Scope
    _given: dict[str, Any]
    _origin: str | None
    _declared: dict[str, Any] | None = None

    def __init__(
        self,
        state: Sequence[str] | Mapping[str, str] | None = None,
        equations: Sequence[str] | Mapping[str, Any] | Vectorized | None = None,
        parameters: Mapping[str, float | str] = _NONE,
        *,
        let: Mapping[str, str] = _NONE,
        angles: Mapping[str, float | str] = _NONE,
        forcing: Mapping[str, float | str] = _NONE,
        monitors: Mapping[str, str | Vectorized] = _NONE,
        jacobian: Vectorized | None = None,
        parameter_jacobian: Vectorized | None = None,
        sizes: Mapping[str, int | str] = _NONE,
        arrays: Mapping[str, Any] = _NONE,
        mass: Mapping[str, Any] = _NONE,
        pattern: Any = None,
        delays: Sequence[float | str] = (),
        integrals: Mapping[str, str | Vectorized] = _NONE,
    ) -> None:
        if not hasattr(self, "kind"):
            raise InputError("Make a Map or a Flow; Model is only what they share.")
        if isinstance(state, Mapping):  # The equations by state name, and then the parameters.
            state, equations, parameters = None, state, cast(Any, equations or parameters)
        kind, local = self.kind, locals()
        given, values, layout, vectors = checked(kind, {name: local[name] for name in ARGUMENTS})
        monitors, integrals = given["monitors"], given["integrals"]
        self.__dict__.update(
            state=layout.names,
            parameters=MappingProxyType(values),
            periods=_frozen(layout.spread(declarations.periods(given["angles"], layout.names))),
            layout=layout,
            vectors=vectors,
            forcing=tuple(given["forcing"]),
            integrals=tuple(integrals),
            _origin=None,
            _given=given,
        )
        scope = Scope(kind, given, values, layout, vectors)
        derivatives = jacobian, parameter_jacobian, pattern
        rhs = scope.function(given["equations"], "model.equations", layout.size, True, derivatives)
        self.__dict__.update(
            _scope=scope,
            rhs=rhs,
            mass=scope.mass(),
            frequencies=scope.frequencies(),
            delays=scope.delays if scope.delay_count else None,
            monitors=MappingProxyType(
                {
                    k: scope.function(f, f"model.integrals.{k}", 1, True)
                    for k, f in integrals.items()
                }
                | {k: scope.function(f, f"monitors.{k}", 1, True) for k, f in monitors.items()}
            ),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model is immutable. Use with_parameters or with_monitors.")

    def __reduce__(self) -> tuple[Callable[..., "Model"], tuple[Any, ...]]:
        given = self._given | {"parameters": dict(self.parameters)}
        return _build, (type(self), given, self._origin, bool(self._declared))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(state={self.state}, parameters={dict(self.parameters)})"

    @property
    def space(self) -> StateSpace:
        return StateSpace(self.periods)

    def vector(self, values: Values) -> Array:
        """The parameters (P,) among these values, as the model's functions take them."""
        return np.array([values[name] for name in self.parameters], float)

    def dense(self) -> Self:
        """With a scalar state for each component, and x' = M⁻¹ f, which is NaN if M is singular."""
        if self.vectors is None or self._declared:
            return self
        names = tuple(map(self.layout.component, range(self.layout.size)))
        rhs = self.rhs if self.mass is None else Explicit(self.rhs, self.mass)
        declared = {"state": self.state, "rhs": self.rhs, "mass": self.mass, "_declared": None}
        return self._changed(state=names, rhs=rhs, mass=None, _declared=declared)

    def declared(self) -> Self:
        """The model as it was before `dense`."""
        return self._changed(**self._declared) if self._declared else self

    @property
    def times(self) -> int:
        """At how many times its functions read the states."""
        return 1 + (self.delays.outputs if self.delays else 0)

    def rates(self, p: Array) -> Array:
        """The angular frequencies of the forcing at these parameters."""
        return np.asarray(self.frequencies.value(np.empty((1, 0)), p)[0])

    def lags(self, p: Array) -> Array:
        """The delays at these parameters."""
        return self.delays.value(np.empty((1, 0)), p)[0] if self.delays else np.zeros(0)

    def instant(self) -> Self:
        """As if its delays were zero."""
        if self.delays is None:
            return self
        sizes = self.layout.size, self.delays.outputs
        monitors = {name: Instant(one, *sizes) for name, one in self.monitors.items()}
        return self._changed(rhs=Instant(self.rhs, *sizes), monitors=monitors, delays=None)

    @property
    def is_text(self) -> bool:
        """Whether its equations are, so that their derivatives are exact."""
        return not callable(self._given["equations"])

    @property
    def has_explicit_form(self) -> bool:
        """Whether its mass matrix can be inverted, as a dense one."""
        if self.mass is None:
            return True
        return Explicit(self.rhs, self.mass).exists(self.vector(self.parameters))

    def function(
        self,
        source: str | Sequence[str] | Vectorized,
        where: str,
        outputs: int | None = None,
        compiled: bool = True,
    ) -> Function:
        """Another function of this model's inputs, `let` entries and parameters.

        A Python function has one output unless `outputs` says otherwise.
        """
        return self._scope.function(source, where, outputs, compiled)

    def with_parameters(
        self, values: Mapping[str, float | str] = _NONE, /, **named: float | str
    ) -> Self:
        """The same model at other parameter values. Nothing is compiled again."""
        parameters = dict(self.parameters)
        for name, value in from_sympy({**values, **named}).items():
            if (known := find(str(name), parameters)) is None:
                raise InputError(
                    f"parameters.{name}: the model has no such parameter. "
                    + suggestion(str(name), parameters)
                )
            parameters[known] = constant(value, f"parameters.{name}")
        return self._changed(parameters=MappingProxyType(parameters))

    def with_monitors(self, monitors: Mapping[str, str | Vectorized]) -> Self:
        """The same model with these monitors added, or put in place of their namesakes."""
        return self._extended({}, monitors, self._origin)

    def check(self, x: Array, p: Array) -> None:
        """Test Python functions and their supplied derivatives at the points x (N, inputs)."""
        for function in (self.rhs, *self.monitors.values()):
            if isinstance(function, PythonFunction):
                function.check(x, p)

    def describe(self) -> dict[str, Any]:
        """The `model`, `parameters` and `monitors` tables of a job file, fit for JSON.

        A Python function is described as {"python": its name}, and an array by a fingerprint.
        """
        given = self._given
        model: dict[str, Any] = {"kind": self.kind, "state": list(given["state"])}
        equations = given["equations"]
        model["equations"] = _label(equations) if callable(equations) else list(equations)
        model |= {key: dict(given[key]) for key in TABLES if given[key]}
        if given["delays"]:
            model["delays"] = list(given["delays"])
        if given["integrals"]:
            model["integrals"] = _labelled(given["integrals"])
        if self._origin is not None:
            model["python"] = self._origin
        monitors = _labelled(given["monitors"])
        tables = {"model": model, "parameters": dict(self.parameters), "monitors": monitors}
        if self.vectors and given["arrays"]:
            tables["arrays"] = self.vectors.fingerprints
        return tables

    @staticmethod
    def from_description(description: Mapping[str, Any]) -> "Model":
        """The model that `describe` described, if all of it is text. No code is run."""
        table, monitors = description.get("model", {}), description.get("monitors", {})
        integrals = declarations.table(
            table.get("integrals", {}), "model.integrals", lambda f, _: f
        )
        functions = (table.get("equations"), *monitors.values(), *integrals.values())
        if any(isinstance(f, Mapping) and list(f) == ["python"] for f in functions):
            raise InputError(
                "This model has Python functions, so its description cannot rebuild it. "
                "Pass the model itself, or use the job file that names it."
            )
        kinds = {"map": Map, "flow": Flow}
        if table.get("kind") not in tuple(kinds):
            raise InputError(
                f"model.kind: expected 'map' or 'flow', not {shown(table.get('kind'))}."
            )
        return kinds[table["kind"]](
            table.get("state"),
            table.get("equations", ()),
            description.get("parameters", {}),
            monitors=monitors,
            arrays=description.get("arrays", {}),
            delays=table.get("delays", ()),
            integrals=integrals,
            **{key: table.get(key, {}) for key in TABLES},
        )

    def _changed(self, **attributes: Any) -> Self:
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__dict__ | attributes)
        return changed

    def _extended(
        self, parameters: Mapping[str, Any], monitors: Mapping[str, Any], origin: str | None
    ) -> Self:
        """With more parameters and monitors, and the "file.py:name" that it was loaded from."""
        added = declarations.table(from_sympy(monitors), "monitors", declarations.text_or_function)
        given = self._given | {
            "parameters": {**self.parameters, **parameters},
            "monitors": self._given["monitors"] | added,
        }
        return cast(Self, _build(type(self), given, origin, bool(self._declared)))


class Map(Model):
    """x ↦ f(x, p). A forcing angle advances by its frequency, in radians, at each iterate."""

    kind = "map"


class Flow(Model):
    """x' = f(x, p). A forcing angle turns at its frequency, in radians per unit time."""

    kind = "flow"


def _build(
    kind: type[Model], given: dict[str, Any], origin: str | None, dense: bool = False
) -> Any:
    model = object.__new__(kind)  # A user's subclass may have a constructor of its own.
    Model.__init__(model, **given)
    model = model._changed(_origin=origin)
    return model.dense() if dense else model


def _label(function: Vectorized) -> Any:
    return {"python": getattr(function, "__qualname__", type(function).__name__)}


def _labelled(functions: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _label(f) if callable(f) else f for name, f in functions.items()}


def _frozen(values: Array) -> Array:
    values.flags.writeable = False
    return values
