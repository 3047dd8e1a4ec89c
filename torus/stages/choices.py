"""The choice of what is held and what responds, and what to say when it does not add up."""

from collections.abc import Iterable, Sequence

from torus_solvers.errors import InputError

from torus.expressions.names import suggestion
from torus.stages.system import Stages


def listed(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def require_known(stages: Stages, names: Iterable[str], where: str) -> None:
    known = (*stages.variables, *stages.monitors)
    for name in names:
        if name not in known:
            raise InputError(
                f"{where}: '{name}' is not a variable, a parameter or a monitor. "
                + suggestion(str(name), known)
            )


def rechosen(
    stages: Stages, held: Iterable[str], fix: Sequence[str] = (), free: Sequence[str] = ()
) -> tuple[str, ...]:
    """What is held after these changes, in the order of definition."""
    require_known(stages, fix, "fix")
    require_known(stages, free, "free")
    chosen = {*held, *fix} - {*free}
    return tuple(name for name in (*stages.variables, *stages.monitors) if name in chosen)


def deficit(stages: Stages) -> int:
    """The dimension of the solution set of the zero functions, with nothing held."""
    return len(stages.variables) - len(stages.zeros)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "") or "none"


def require_square(stages: Stages, held: Sequence[str]) -> None:
    missing = deficit(stages) - len(held)
    if missing == 0:
        return
    state = (
        f"The problem has {len(stages.variables)} scalar variables and {len(stages.zeros)} scalar "
        f"zero functions, so its dimensional deficit is {deficit(stages)}, but {len(held)} "
        f"quantities are held ({_some(held)})."
    )
    if missing > 0:
        others = [name for name in (*stages.monitors, *stages.variables) if name not in held]
        raise InputError(
            f"{state} Fix {missing} more (from {_some(others)}), or add as many zero functions."
        )
    if deficit(stages) < 0:
        raise InputError(
            f"{state} Add {-deficit(stages)} more variables or drop as many zero functions, "
            "and free all that is held."
        )
    raise InputError(f"{state} Free {-missing} of them, or add as many variables.")
