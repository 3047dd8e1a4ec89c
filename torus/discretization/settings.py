"""The choices that hold on all meshes of a discretization, as a job or a caller gives them."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class MeshKeys:
    """The keys of a job's `solve` table that concern the mesh. None leaves a choice open."""

    q: int | None
    max_q: int | None
    intervals: int | tuple[float, ...] | None
    degree: int | None
    scheme: str
    exponents: int | None


@dataclass(frozen=True, kw_only=True)
class MeshSettings:
    """What the settings of all discretizations share. Each adds its own."""

    name: ClassVar[str]
    """The value of `solve.discretization` that chooses it."""
    title: ClassVar[str]
    """What messages call its meshes, with an article."""
    holds_cycles: ClassVar[bool]
    """Whether it can hold a map's cycle of several points."""

    q: int | None = None
    """The number of points along all angles φ together, if it is not to adapt."""
    max_q: int | None = None
    """The limit of that number, if not the usual one."""
    intervals: int | tuple[float, ...] | None = None
    """In τ, if they are not to adapt: a count keeps their number, and a tuple of times the mesh."""
    exponents: int | None = None
    """How many of the leading exponents are wanted, if not the usual number. 0 means none."""
