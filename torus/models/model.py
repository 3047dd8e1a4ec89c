"""Maps and flows: names, equations, parameters and monitors."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models import declarations
from torus.models.angles import StateSpace
from torus.models.expressions.names import find, shown, suggestion
from torus.models.expressions.values import constant
from torus.models.function import Function, Values
from torus.models.python import PythonFunction, Vectorized, python_function
from torus.models.text import text_function

_NONE: Mapping[str, Any] = MappingProxyType({})


class Model:
    """What `Map` and `Flow` share. A model is immutable.

    `equations` is one text for each state, or a function f(x, p), or f(x, p, theta) if forced,
    with x of shape (n, N). `angles` gives the periods of states on a circle, and `forcing` the
    angular frequencies of imposed angles. `let` names subexpressions for the texts.

    `rhs` and each of `monitors` take the n states followed by the forcing angles in radians.
    `frequencies` takes no inputs. `periods` (n,) is 0 where a state is not an angle.
    """

    kind: ClassVar[str]
    _most_forcing_angles: ClassVar[int]

    state: tuple[str, ...]
    parameters: Mapping[str, float]
    periods: Array
    forcing: tuple[str, ...]
    rhs: Function
    frequencies: Function
    monitors: Mapping[str, Function]
    _given: dict[str, Any]
    _origin: str | None

    def __init__(
        self,
        state: Sequence[str],
        equations: Sequence[str] | Vectorized,
        parameters: Mapping[str, float | str] = _NONE,
        *,
        let: Mapping[str, str] = _NONE,
        angles: Mapping[str, float | str] = _NONE,
        forcing: Mapping[str, float | str] = _NONE,
        monitors: Mapping[str, str | Vectorized] = _NONE,
        jacobian: Vectorized | None = None,
        parameter_jacobian: Vectorized | None = None,
    ) -> None:
        if not hasattr(self, "kind"):
            raise InputError("Make a Map or a Flow; Model is only what they share.")
        state = declarations.states(state)
        values = declarations.table(parameters, "parameters", constant)
        let = declarations.table(let, "model.let", declarations.text)
        forcing = declarations.table(forcing, "model.forcing", declarations.text)
        monitors = declarations.table(monitors, "monitors", declarations.text_or_function)
        declarations.require_distinct(state, values, let, forcing, monitors)
        if len(forcing) > self._most_forcing_angles:
            raise InputError(
                f"model.forcing: a {self.kind} can have at most {self._most_forcing_angles}, not "
                f"{len(forcing)} imposed angles. Write related ones as multiples of one angle."
            )
        periods = declarations.periods(angles, state)
        if not callable(equations):
            equations = declarations.equations(equations, state)
            if jacobian is not None or parameter_jacobian is not None:
                raise InputError("Equations in text have exact derivatives. Leave `jacobian` out.")
        self.__dict__.update(
            state=state,
            parameters=MappingProxyType(values),
            periods=periods,
            forcing=tuple(forcing),
            _origin=None,
            _given={
                "state": state,
                "equations": equations,
                "let": let,
                "angles": {s: float(t) for s, t in zip(state, periods, strict=True) if t},
                "forcing": forcing,
                "monitors": monitors,
                "jacobian": jacobian,
                "parameter_jacobian": parameter_jacobian,
            },
        )
        rhs = self._function(
            equations, "model.equations", len(state), True, jacobian, parameter_jacobian
        )
        places = [f"model.forcing.{name}" for name in forcing]
        frequencies = text_function(
            list(forcing.values()), state + self.forcing, list(values), let, places, compiled=False
        )
        self.__dict__.update(
            rhs=rhs,
            frequencies=frequencies.without_inputs("model.forcing"),
            monitors=MappingProxyType(
                {name: self.function(f, f"monitors.{name}", 1) for name, f in monitors.items()}
            ),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model is immutable. Use with_parameters or with_monitors.")

    def __reduce__(self) -> tuple[Callable[..., "Model"], tuple[Any, ...]]:
        given = self._given | {"parameters": dict(self.parameters)}
        return _build, (type(self), given, self._origin)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(state={self.state}, parameters={dict(self.parameters)})"

    @property
    def space(self) -> StateSpace:
        return StateSpace(self.periods)

    def vector(self, values: Values) -> Array:
        """The parameters (P,) among these values, as the model's functions take them."""
        return np.array([values[name] for name in self.parameters], float)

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
        return self._function(source, where, outputs, compiled)

    def with_parameters(
        self, values: Mapping[str, float | str] = _NONE, /, **named: float | str
    ) -> Self:
        """The same model at other parameter values. Nothing is compiled again."""
        parameters = dict(self.parameters)
        for name, value in {**values, **named}.items():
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

        A Python function is described as {"python": its name}.
        """
        given = self._given
        model: dict[str, Any] = {"kind": self.kind, "state": list(self.state)}
        equations = given["equations"]
        model["equations"] = _label(equations) if callable(equations) else list(equations)
        model |= {key: dict(given[key]) for key in ("let", "angles", "forcing") if given[key]}
        if self._origin is not None:
            model["python"] = self._origin
        monitors = {k: _label(f) if callable(f) else f for k, f in given["monitors"].items()}
        return {"model": model, "parameters": dict(self.parameters), "monitors": monitors}

    @staticmethod
    def from_description(description: Mapping[str, Any]) -> "Model":
        """The model that `describe` described, if all of it is text. No code is run."""
        table, monitors = description.get("model", {}), description.get("monitors", {})
        if any(isinstance(f, Mapping) for f in (table.get("equations"), *monitors.values())):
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
            table.get("state", ()),
            table.get("equations", ()),
            description.get("parameters", {}),
            monitors=monitors,
            **{key: table.get(key, {}) for key in ("let", "angles", "forcing")},
        )

    def _function(
        self,
        source: str | Sequence[str] | Vectorized,
        where: str,
        outputs: int | None,
        compiled: bool,
        jacobian: Vectorized | None = None,
        parameter_jacobian: Vectorized | None = None,
    ) -> Function:
        names = list(self.parameters)
        if callable(source):
            return python_function(
                source,
                len(self.state),
                names,
                1 if outputs is None else outputs,
                angles=len(self.forcing),
                jacobian=jacobian,
                parameter_jacobian=parameter_jacobian,
                where=where,
            )
        texts = declarations.texts(source, where)
        if outputs is not None and len(texts) != outputs:
            raise InputError(f"{where}: expected {outputs} expressions, not {len(texts)}.")
        inputs = self.state + self.forcing
        return text_function(texts, inputs, names, self._given["let"], where, compiled)

    def _changed(self, **attributes: Any) -> Self:
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__dict__ | attributes)
        return changed

    def _extended(
        self, parameters: Mapping[str, Any], monitors: Mapping[str, Any], origin: str | None
    ) -> Self:
        """With more parameters and monitors, and the "file.py:name" that it was loaded from."""
        added = declarations.table(monitors, "monitors", declarations.text_or_function)
        given = self._given | {
            "parameters": {**self.parameters, **parameters},
            "monitors": self._given["monitors"] | added,
        }
        return _build(type(self), given, origin)


class Map(Model):
    """x ↦ f(x, p). A forcing angle advances by its frequency, in radians, at each iterate."""

    kind = "map"
    _most_forcing_angles = 1


class Flow(Model):
    """x' = f(x, p). A forcing angle turns at its frequency, in radians per unit time."""

    kind = "flow"
    _most_forcing_angles = 2


def _build(kind: type[Model], given: dict[str, Any], origin: str | None) -> Any:
    model = object.__new__(kind)  # A user's subclass may have a constructor of its own.
    Model.__init__(model, **given)
    return model._changed(_origin=origin)


def _label(function: Vectorized) -> Any:
    return {"python": getattr(function, "__qualname__", type(function).__name__)}
