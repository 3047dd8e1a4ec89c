"""The stages of a problem, the choice of what is held and what responds, and its checks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import suggestion
from torus.models.function import Values
from torus.problems.locus import Locus
from torus.problems.relations import Relation


@dataclass(frozen=True)
class Stages:
    """What a problem consists of, and what is held in one solve of it."""

    variables: tuple[str, ...]
    zeros: tuple[str, ...]
    monitors: tuple[str, ...]
    relations: Mapping[str, Relation]
    values: Values
    """Of all variables at the start, and of the monitors that are held or followed."""
    held: tuple[str, ...]
    followed: tuple[str, ...] = ()
    """Monitors whose values μ are unknowns, because a continuation steers by them."""
    independent: tuple[str, ...] = ()
    """What is held when sensitivities are taken, unless the user chooses otherwise."""
    differentiated: tuple[str, ...] = ()
    """Whose sensitivities are taken then."""
    locus: Locus | None = None

    @cached_property
    def unknowns(self) -> tuple[str, ...]:
        return (*(name for name in self.variables if name not in self.held), *self.followed)

    @cached_property
    def scalar_equations(self) -> tuple[str, ...]:
        return (*self.zeros, *(name for name in self.monitors if name in self.held), *self.followed)


def listed(names: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


def joined(groups: Iterable[str | Iterable[str]]) -> tuple[str, ...]:
    return tuple(name for group in groups for name in listed(group))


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


def require_square(
    stages: Stages, held: Sequence[str], reach: Mapping[str, Sequence[str]] = MappingProxyType({})
) -> None:
    """`reach` lists the variables on which a functional depends. By default that is all of them."""
    missing = deficit(stages) - len(held)
    if missing == 0:
        _require_matched(replace(stages, held=tuple(held), followed=()), reach)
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


def _require_matched(stages: Stages, reach: Mapping[str, Sequence[str]]) -> None:
    """Each equation needs an unknown of its own, or the problem is singular everywhere."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import maximum_bipartite_matching

    @cache
    def variables_in(name: str) -> frozenset[str]:
        if name in stages.relations:
            return frozenset().union(*map(variables_in, stages.relations[name].reads))
        return frozenset([name] if name in stages.variables else reach.get(name, stages.variables))

    equations, unknowns = stages.scalar_equations, stages.unknowns
    if not unknowns:
        return
    reads = np.array([[name in variables_in(row) for name in unknowns] for row in equations])
    partners = maximum_bipartite_matching(csr_matrix(reads), "column")
    if (partners >= 0).all():
        return
    rows, columns = _surplus(reads, partners)
    crowded, shared = np.array(equations)[rows].tolist(), np.array(unknowns)[columns].tolist()
    columns, rows = _surplus(reads.T, maximum_bipartite_matching(csr_matrix(reads), "row"))
    loose, few = np.array(unknowns)[columns].tolist(), np.array(equations)[rows].tolist()
    raise InputError(
        "The problem is square by count, but singular by its structure. Too many equations "
        f"({_some(crowded)}) bear on too few unknowns ({_some(shared)}): drop one, or free "
        f"something that it reads. Too many unknowns ({_some(loose)}) appear in too few "
        f"equations ({_some(few)}): fix one, or add an equation for it."
    )


def _surplus(reads: Array, partners: Array) -> tuple[Array, Array]:
    """The rows that some largest matching leaves out, and the columns for which they compete."""
    rows = partners < 0
    while True:
        columns = np.asarray(reads[rows].any(axis=0))
        rivals = (partners < 0) | columns[partners]
        if (rivals == rows).all():
            return rows, columns
        rows = rivals
