"""Maps and flows: their names, equations, parameters and monitors.

    map     x ↦ f(x, θ, p),                                   θ ↦ θ + ω(p)
    flow    M(p) x' = f(x(t), x(t − d₁), …, θ, p),            θ' = ω(p)

x holds the n components of the states, p the P parameters and θ the forcing angles. The mass matrix
M and the delays d_j are optional.
"""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import matching_name, quoted, suggestion
from torus.models import declarations
from torus.models.angles import StateSpace
from torus.models.arguments import ModelDeclaration, check_arguments
from torus.models.callbacks import SuppliedDerivatives, Vectorized
from torus.models.delays import WithoutDelays
from torus.models.expressions.values import constant
from torus.models.function import Function, Values
from torus.models.python import PythonFunction
from torus.models.scope import Scope
from torus.models.symbolic import from_sympy
from torus.models.vectors.explicit import ExplicitRhs
from torus.models.vectors.layout import Layout

if TYPE_CHECKING:
    from torus.models.vectors.vocabulary import Vocabulary

TABLES = ("let", "angles", "forcing", "sizes", "mass")
"""The arguments that a description holds as plain tables under `model`, unless they are empty."""

_EMPTY: Mapping[str, Any] = MappingProxyType({})

SomeModel = TypeVar("SomeModel", bound="Model")


class Model:
    """What `Map` and `Flow` share. A model is immutable.

    `equations` is one text for each state, or a function f(x, p), or f(x, p, theta) if forced,
    with x of shape (n, N). The texts may be a table by state name, which then needs no `state`,
    and may be SymPy's expressions. `let` names subexpressions for them.

    `angles` gives the periods of states on a circle, and `forcing` the angular frequencies of
    imposed angles. In a flow without `forcing`, the angles follow from terms such as cos(w*t).
    `monitors` are averaged over a solution, and `integrals` are conserved.

    `sizes` gives the lengths of states that are vectors, `arrays` names constant vectors and
    matrices, and `mass` gives what multiplies a state's derivative. docs/large-models.md has more.
    With `delays`, a Python function takes a last argument: the states at each earlier time.
    """

    kind: ClassVar[str]

    state: tuple[str, ...]
    parameters: Mapping[str, float]
    periods: Array
    """The period (n,) of each component, or 0 where it is not an angle."""
    forcing: tuple[str, ...]
    """The names of the forcing angles."""
    rhs: Function
    """f. Its inputs are x, then x at each earlier time, and then θ in radians."""
    frequencies: Function
    """ω, which has no inputs."""
    monitors: Mapping[str, Function]
    """Scalar functions with the inputs of `rhs`."""
    integrals: tuple[str, ...]
    """The names of the conserved quantities, which are among the monitors."""
    layout: Layout
    mass: Function | None
    """x ↦ M(p) x, or None for the identity."""
    vectors: "Vocabulary | None"
    """Its sizes, constant arrays and masses, or None if it declares none of them."""
    delays: Function | None
    """The d_j, as a function with no inputs, or None if there are none."""
    _scope: Scope
    _declaration: ModelDeclaration
    _origin: str | None
    """The "file.py:name" that a job loaded the model from."""
    _before_dense: dict[str, Any] | None = None
    """The attributes that `dense` replaced, or None unless this is a result of `dense`."""

    def __init__(
        self,
        state: Sequence[str] | Mapping[str, str] | None = None,
        equations: Sequence[str] | Mapping[str, Any] | Vectorized | None = None,
        parameters: Mapping[str, float | str] = _EMPTY,
        *,
        let: Mapping[str, str] = _EMPTY,
        angles: Mapping[str, float | str] = _EMPTY,
        forcing: Mapping[str, float | str] = _EMPTY,
        monitors: Mapping[str, str | Vectorized] = _EMPTY,
        jacobian: Vectorized | None = None,
        parameter_jacobian: Vectorized | None = None,
        sizes: Mapping[str, int | str] = _EMPTY,
        arrays: Mapping[str, Any] = _EMPTY,
        mass: Mapping[str, Any] = _EMPTY,
        pattern: Any = None,
        delays: Sequence[float | str] = (),
        integrals: Mapping[str, str | Vectorized] = _EMPTY,
    ) -> None:
        if not hasattr(self, "kind"):
            raise InputError("Make a Map or a Flow; Model is only what they share.")
        if isinstance(state, Mapping):
            # Flow({"x": ...}, parameters) leaves out `state`, so its arguments stand one too early.
            parameters = cast(Any, equations or parameters)
            equations = state
            state = None
        symbolic = {
            "state": state,
            "equations": equations,
            "parameters": parameters,
            "let": let,
            "angles": angles,
            "forcing": forcing,
            "monitors": monitors,
            "integrals": integrals,
            "sizes": sizes,
            "mass": mass,
            "delays": delays,
        }
        derivatives = SuppliedDerivatives(jacobian, parameter_jacobian, pattern)
        declaration, layout, vectors = check_arguments(self.kind, symbolic, arrays, derivatives)
        scope = Scope(self.kind, declaration, layout, vectors)
        rhs = scope.function(
            declaration.equations, "model.equations", layout.size, derivatives=derivatives
        )
        self.__dict__.update(
            state=layout.names,
            parameters=MappingProxyType(declaration.parameters),
            periods=_component_periods(declaration.angles, layout),
            forcing=tuple(declaration.forcing),
            rhs=rhs,
            mass=scope.mass(),
            frequencies=scope.frequencies(),
            monitors=_monitor_functions(declaration, scope),
            integrals=tuple(declaration.integrals),
            layout=layout,
            vectors=vectors,
            delays=scope.delays,
            _scope=scope,
            _declaration=declaration,
            _origin=None,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model is immutable. Use with_parameters or with_monitors.")

    def __reduce__(self) -> tuple[Callable[..., "Model"], tuple[Any, ...]]:
        return _build, (type(self), self._arguments(), self._origin, bool(self._before_dense))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(state={self.state}, parameters={dict(self.parameters)})"

    @property
    def space(self) -> StateSpace:
        return StateSpace(self.periods)

    @property
    def times(self) -> int:
        """The number of times at which its functions read the states: now, and at each delay."""
        return 1 + self.delays.outputs if self.delays else 1

    @property
    def is_text(self) -> bool:
        """Whether its equations are text, so that their derivatives are exact."""
        return not callable(self._declaration.equations)

    @property
    def has_explicit_form(self) -> bool:
        """Whether its mass matrix can be inverted. That is tried densely, at a cost of n³."""
        if self.mass is None:
            return True
        return ExplicitRhs(self.rhs, self.mass).exists(self.vector(self.parameters))

    def vector(self, values: Values) -> Array:
        """Return the parameters (P,) among these values, as the model's functions take them."""
        return np.array([values[name] for name in self.parameters], float)

    def rates(self, p: Array) -> Array:
        """Return the angular frequency of each forcing angle at these parameters."""
        return np.asarray(self.frequencies.value(np.empty((1, 0)), p)[0])

    def lags(self, p: Array) -> Array:
        """Return the length of each delay at these parameters."""
        if self.delays is None:
            return np.zeros(0)
        return self.delays.value(np.empty((1, 0)), p)[0]

    def dense(self) -> Self:
        """Return the model with a scalar state for each component, and with x' = M⁻¹ f.

        That right-hand side is NaN where M is singular. `declared` undoes this.
        """
        if self.vectors is None or self._before_dense:
            return self
        names = tuple(map(self.layout.component_name, range(self.layout.size)))
        rhs = self.rhs if self.mass is None else ExplicitRhs(self.rhs, self.mass)
        before = {"state": self.state, "rhs": self.rhs, "mass": self.mass}
        return self._changed(state=names, rhs=rhs, mass=None, _before_dense=before)

    def declared(self) -> Self:
        """Return the model as it was before `dense`."""
        if not self._before_dense:
            return self
        return self._changed(**self._before_dense, _before_dense=None)

    def instant(self) -> Self:
        """Return the ordinary equation in which all delays are zero."""
        if self.delays is None:
            return self
        n, times = self.layout.size, self.times
        rhs = WithoutDelays(self.rhs, n, times)
        monitors = {name: WithoutDelays(f, n, times) for name, f in self.monitors.items()}
        return self._changed(rhs=rhs, monitors=monitors, delays=None)

    def function(
        self,
        source: str | Sequence[str] | Vectorized,
        where: str,
        outputs: int | None = None,
        compiled: bool = True,
    ) -> Function:
        """Return another function of this model's inputs, `let` entries and parameters.

        A Python function has one output unless `outputs` says otherwise. A mistake raises an
        InputError that begins with `where`.
        """
        return self._scope.function(source, where, outputs, compiled)

    def with_parameters(
        self, values: Mapping[str, float | str] = _EMPTY, /, **named: float | str
    ) -> Self:
        """Return the same model at other parameter values. Nothing is compiled again."""
        parameters = dict(self.parameters)
        for key, value in from_sympy({**values, **named}).items():
            name = matching_name(str(key), parameters)
            if name is None:
                raise InputError(
                    f"parameters.{key}: the model has no such parameter. "
                    + suggestion(str(key), parameters)
                )
            parameters[name] = constant(value, f"parameters.{key}")
        return self._changed(parameters=MappingProxyType(parameters))

    def with_monitors(self, monitors: Mapping[str, str | Vectorized]) -> Self:
        """Return the same model with these monitors added, or put in place of their namesakes."""
        return self._extended(parameters={}, monitors=monitors, origin=self._origin)

    def check(self, x: Array, p: Array) -> None:
        """Test its Python functions and their supplied derivatives at the points x (N, inputs).

        Raises InputError for one that is wrong.
        """
        for function in (self.rhs, *self.monitors.values()):
            if isinstance(function, PythonFunction):
                function.check(x, p)

    def describe(self) -> dict[str, Any]:
        """Return the `model`, `parameters`, `monitors` and `arrays` tables of a job, fit for JSON.

        A Python function is described as {"python": its name}, and an array by a fingerprint.
        """
        declaration = self._declaration
        equations = declaration.equations
        model: dict[str, Any] = {
            "kind": self.kind,
            "state": list(declaration.state),
            "equations": _describe_function(equations) if callable(equations) else list(equations),
        }
        for key in TABLES:
            if table := getattr(declaration, key):
                model[key] = dict(table)
        if declaration.delays:
            model["delays"] = list(declaration.delays)
        if declaration.integrals:
            model["integrals"] = _describe_table(declaration.integrals)
        if self._origin is not None:
            model["python"] = self._origin
        description = {
            "model": model,
            "parameters": dict(self.parameters),
            "monitors": _describe_table(declaration.monitors),
        }
        if self.vectors and declaration.arrays:
            description["arrays"] = self.vectors.fingerprints
        return description

    @staticmethod
    def from_description(description: Mapping[str, Any]) -> "Model":
        """Return the model with these tables, which have the form of `describe`. No code is run.

        `arrays` must hold the arrays themselves or their files' names. Raises InputError if the
        model had Python functions.
        """
        table = description.get("model", {})
        monitors = description.get("monitors", {})
        integrals = declarations.table(
            table.get("integrals", {}), "model.integrals", lambda source, _: source
        )
        sources = (table.get("equations"), *monitors.values(), *integrals.values())
        if any(isinstance(source, Mapping) and list(source) == ["python"] for source in sources):
            raise InputError(
                "This model has Python functions, so its description cannot rebuild it. "
                "Pass the model itself, or use the job file that names it."
            )
        kind = table.get("kind")
        if kind not in ("map", "flow"):
            raise InputError(f"model.kind: expected 'map' or 'flow', not {quoted(kind)}.")
        model_class = Map if kind == "map" else Flow
        return model_class(
            table.get("state"),
            table.get("equations", ()),
            description.get("parameters", {}),
            monitors=monitors,
            arrays=description.get("arrays", {}),
            delays=table.get("delays", ()),
            integrals=integrals,
            **{key: table.get(key, {}) for key in TABLES},
        )

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments for this model, at its present parameters."""
        return self._declaration.as_arguments() | {"parameters": dict(self.parameters)}

    def _changed(self, **attributes: Any) -> Self:
        """Return a shallow copy with these attributes replaced. Nothing is checked."""
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__dict__ | attributes)
        return changed

    def _extended(
        self, parameters: Mapping[str, Any], monitors: Mapping[str, Any], origin: str | None
    ) -> Self:
        """Build the model again with more parameters and monitors, and with this `_origin`."""
        added = declarations.table(from_sympy(monitors), "monitors", declarations.text_or_function)
        arguments = self._arguments()
        arguments["parameters"] = {**self.parameters, **parameters}
        arguments["monitors"] = {**self._declaration.monitors, **added}
        return _build(type(self), arguments, origin, dense=bool(self._before_dense))


class Map(Model):
    """x ↦ f(x, p). A forcing angle advances by its frequency, in radians, at each iterate."""

    kind = "map"


class Flow(Model):
    """x' = f(x, p). A forcing angle turns at its frequency, in radians per unit time."""

    kind = "flow"


def _build(
    model_class: type[SomeModel], arguments: dict[str, Any], origin: str | None, dense: bool = False
) -> SomeModel:
    """Return a model of this class from the arguments of `Model`. Pickles refer to this by name."""
    model = object.__new__(model_class)  # A user's subclass may have a constructor of its own.
    Model.__init__(model, **arguments)
    model = model._changed(_origin=origin)
    return model.dense() if dense else model


def _component_periods(angles: Mapping[str, float], layout: Layout) -> Array:
    """Return the read-only period (n,) of each component, or 0 where it is not an angle."""
    periods = layout.per_component(np.array([angles.get(name, 0.0) for name in layout.names]))
    periods.flags.writeable = False
    return periods


def _monitor_functions(declaration: ModelDeclaration, scope: Scope) -> Mapping[str, Function]:
    """Return the read-only table of the functions of the integrals, and then of the monitors."""
    functions = {}
    for name, source in declaration.integrals.items():
        functions[name] = scope.function(source, f"model.integrals.{name}", outputs=1)
    for name, source in declaration.monitors.items():
        functions[name] = scope.function(source, f"monitors.{name}", outputs=1)
    return MappingProxyType(functions)


def _describe_function(function: Vectorized) -> dict[str, str]:
    return {"python": getattr(function, "__qualname__", type(function).__name__)}


def _describe_table(sources: Mapping[str, str | Vectorized]) -> dict[str, Any]:
    return {name: _describe_function(f) if callable(f) else f for name, f in sources.items()}
