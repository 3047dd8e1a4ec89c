"""The stages of a problem, the choice of what is held, and the checks that this choice is sound.

A problem is built in stages, as in the method of Dankowicz and Sieber (2022). Each stage adds
scalar *variables* u, *zero functions* Φ(u) = 0 or *monitors* Ψ(u) = μ. A variable or a monitor
is either *held* at a value or responds. The states on a mesh bring as many equations as unknowns,
so they are not counted here. A zero function or a monitor is either a *functional* of those states,
or a *relation*: a formula in other quantities.

A solution is isolated only if the number of held quantities is the *dimensional deficit*: the
number of variables less that of zero functions. The Jacobian must also have full structural rank,
which a maximum bipartite matching of equations with unknowns decides. Where it has not, the
Dulmage–Mendelsohn decomposition names the overdetermined and the underdetermined part.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import suggestion
from torus.models.function import Values
from torus.problems.locus import Locus
from torus.problems.relations import Relation

# A message lists at most this many names in one place, so that it stays readable.
MOST_NAMES_SHOWN = 12

Dependencies = Mapping[str, Sequence[str]]
"""The variables on which a functional of the states depends, for those that do not read all."""


@dataclass(frozen=True)
class Stages:
    """What a problem consists of, and what is held in one solve of it."""

    variables: tuple[str, ...]
    zeros: tuple[str, ...]
    monitors: tuple[str, ...]
    relations: Mapping[str, Relation]
    """The relation of each zero function or monitor that is a formula in other quantities."""
    values: Values
    """The starting value of each variable, and μ for each monitor that is held or followed."""
    held: tuple[str, ...]
    followed: tuple[str, ...] = ()
    """Monitors whose values μ are unknowns, because a continuation steers by them."""
    independent: tuple[str, ...] = ()
    """What is held when sensitivities are taken, unless the user chooses otherwise."""
    differentiated: tuple[str, ...] = ()
    """The quantities whose sensitivities every solution carries."""
    locus: Locus | None = None
    """The stage that holds the solution at a bifurcation, if there is one."""
    reaches: Values = field(default_factory=dict)
    """The largest modulus that a continuation is asked to give its varied unknown, by name."""

    @cached_property
    def unknowns(self) -> tuple[str, ...]:
        """The scalar unknowns, in the order of the Jacobian's columns."""
        responding = (name for name in self.variables if name not in self.held)
        return (*responding, *self.followed)

    @cached_property
    def scalar_equations(self) -> tuple[str, ...]:
        """The scalar equations, in the order of the Jacobian's rows."""
        held_monitors = (name for name in self.monitors if name in self.held)
        return (*self.zeros, *held_monitors, *self.followed)


def listed(names: str | Iterable[str]) -> tuple[str, ...]:
    """Return one name, or several, as a tuple."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (names,)
    return tuple(names)


def flattened(groups: Iterable[str | Iterable[str]]) -> tuple[str, ...]:
    """Return all names in a mixture of single names and lists of them."""
    return tuple(name for group in groups for name in listed(group))


def require_known(stages: Stages, names: Iterable[str], where: str) -> None:
    """Raise InputError for a name that is no variable or monitor. `where` opens the message."""
    known = (*stages.variables, *stages.monitors)
    for name in names:
        if name not in known:
            raise InputError(
                f"{where}: '{name}' is not a variable, a parameter or a monitor. "
                + suggestion(str(name), known)
            )


def held_after(
    stages: Stages, held: Iterable[str], fix: Sequence[str] = (), free: Sequence[str] = ()
) -> tuple[str, ...]:
    """Return `held` with the names in `fix` added, and then those in `free` taken out.

    Variables come before monitors, each in the order of their definition. Raises InputError for an
    unknown name.
    """
    require_known(stages, fix, "fix")
    require_known(stages, free, "free")
    chosen = {*held, *fix} - {*free}
    return tuple(name for name in (*stages.variables, *stages.monitors) if name in chosen)


def deficit(stages: Stages) -> int:
    """Return the dimension of the solution set of the zero functions, with nothing held."""
    return len(stages.variables) - len(stages.zeros)


def require_square(
    stages: Stages, held: Sequence[str], dependencies: Dependencies = MappingProxyType({})
) -> None:
    """Raise InputError unless holding `held` gives a square Jacobian of full structural rank.

    The message tells the user what to fix or to free.
    """
    needed = deficit(stages)
    missing = needed - len(held)
    if missing == 0:
        _require_full_structural_rank(replace(stages, held=tuple(held), followed=()), dependencies)
        return
    counts = (
        f"The problem has {len(stages.variables)} scalar variables and {len(stages.zeros)} scalar "
        f"zero functions, so its dimensional deficit is {needed}, but {len(held)} "
        f"quantities are held ({_short_list(held)})."
    )
    if missing > 0:
        candidates = [name for name in (*stages.monitors, *stages.variables) if name not in held]
        raise InputError(
            f"{counts} Fix {missing} more (from {_short_list(candidates)}), or add as many zero "
            "functions."
        )
    if needed < 0:
        raise InputError(
            f"{counts} Add {-needed} more variables or drop as many zero functions, "
            "and free all that is held."
        )
    raise InputError(f"{counts} Free {-missing} of them, or add as many variables.")


def _require_full_structural_rank(stages: Stages, dependencies: Dependencies) -> None:
    """Raise InputError unless each equation can be matched with an unknown of its own.

    Without such a matching, the Jacobian is singular at every point.
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import maximum_bipartite_matching

    if not stages.unknowns:
        return
    pattern = _sparsity_pattern(stages, dependencies)
    column_of_row = maximum_bipartite_matching(csr_matrix(pattern), "column")
    if (column_of_row >= 0).all():
        return
    row_of_column = maximum_bipartite_matching(csr_matrix(pattern), "row")
    equations = np.array(stages.scalar_equations)
    unknowns = np.array(stages.unknowns)

    rows, columns = _overdetermined_part(pattern, column_of_row)
    surplus_equations = _short_list(equations[rows].tolist())
    scarce_unknowns = _short_list(unknowns[columns].tolist())
    columns, rows = _overdetermined_part(pattern.T, row_of_column)
    surplus_unknowns = _short_list(unknowns[columns].tolist())
    scarce_equations = _short_list(equations[rows].tolist())
    raise InputError(
        "The problem is square by count, but singular by its structure. Too many equations "
        f"({surplus_equations}) bear on too few unknowns ({scarce_unknowns}): drop one, or free "
        f"something that it reads. Too many unknowns ({surplus_unknowns}) appear in too few "
        f"equations ({scarce_equations}): fix one, or add an equation for it."
    )


def _sparsity_pattern(stages: Stages, dependencies: Dependencies) -> Array:
    """Return booleans (equations, unknowns) that say which scalar equation reads which unknown."""

    @cache
    def variables_read(name: str) -> frozenset[str]:
        if name in stages.relations:
            return frozenset().union(*map(variables_read, stages.relations[name].reads))
        if name in stages.variables:
            return frozenset([name])
        return frozenset(dependencies.get(name, stages.variables))

    return np.array(
        [
            [unknown in variables_read(equation) for unknown in stages.unknowns]
            for equation in stages.scalar_equations
        ]
    )


def _overdetermined_part(pattern: Array, column_of_row: Array) -> tuple[Array, Array]:
    """Return masks of the rows that some maximum matching leaves out, and of the columns they read.

    `column_of_row` is one maximum matching, with −1 for an unmatched row. The part is all that
    alternating paths reach from those rows.
    """
    unmatched = column_of_row < 0
    rows = unmatched
    while True:
        columns = np.asarray(pattern[rows].any(axis=0))
        # The index −1 of an unmatched row does no harm, since such a row is reached anyway.
        reached = unmatched | columns[column_of_row]
        if (reached == rows).all():
            return rows, columns
        rows = reached


def _short_list(names: Sequence[str]) -> str:
    """Return the first few names for a message, or "none"."""
    text = ", ".join(names[:MOST_NAMES_SHOWN])
    if len(names) > MOST_NAMES_SHOWN:
        text += ", ..."
    return text or "none"
