"""Which columns of a start file are the states, and which is the time.

Labels decide where there are some. Otherwise each layout is tried on the model's equations, and
an unusual one must satisfy them by some factor better than a usual one.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.stopping import may_stop

from torus.formats.sample_tables import SampleTable
from torus.simulation.dynamics import Dynamics
from torus.starts.sample_residuals import Residuals
from torus.starts.samples import FEWEST_SAMPLES

# Residuals, of which unrelated numbers give about 1.
EXACT = 0.01  # The test itself is no more accurate.
FITS = 0.35
ROUGH = 0.65  # Enough for a file that is read at face value.
DRIFT = 0.3  # Added if a state runs one way, since that is far likelier to be a time.

# The factors.
INFERRED, REORDERED, RESCALED, UNTIMED = 1.2, 2.0, 2.5, 4.0
MOST_ORDERS = 120
MOST_LAYOUTS = 400  # Each takes about 20 ms.


class Samples(NamedTuple):
    points: Array
    """(N, n), finite, in the order of the states."""
    times: Array | None
    remark: str
    """How the file was read, unless that was at face value."""


@dataclass(frozen=True)
class SampleLayout:
    table: SampleTable
    states: tuple[int, ...]
    clocks: tuple[int, ...]
    """The columns that could be the time."""
    factor: float


@dataclass(frozen=True)
class Reading:
    layout: SampleLayout
    residual: float
    factor: float = 1.0
    clock: int | None = None
    unit: float = 1.0
    origin: float = 0.0

    @property
    def cost(self) -> float:
        return (self.residual + EXACT) * self.factor * self.layout.factor


def best_reading(tables: Sequence[SampleTable], system: Dynamics, where: str) -> Samples:
    n = len(system.names)
    literal = next((r for table in tables if (r := _at_face_value(table, n, where))), None)
    layouts = [layout for table in tables for layout in _layouts(table, n)]
    if literal and len(literal.layout.table.columns[0]) < FEWEST_SAMPLES and not layouts:
        return _samples(literal, system, where)
    tried: list[Reading] = []
    best: Reading | None = None
    with np.errstate(all="ignore"):
        for layout in sorted(layouts, key=lambda layout: layout.factor)[:MOST_LAYOUTS]:
            if best is not None and best.cost < EXACT * layout.factor / INFERRED:
                break
            may_stop()
            tried += _readings(layout, system)
            best = min((r for r in tried if r.residual < FITS), key=lambda r: r.cost, default=None)
    if best is not None:
        _require_unique(best, tried, where)
        return _samples(best, system, where)
    if literal is not None:
        table, states = literal.layout.table, literal.layout.states
        own = [r.residual for r in tried if r.layout.table is table and r.layout.states == states]
        rough = min(own, default=0.0) < ROUGH or _is_path(_points(literal.layout), system)
        if (rough and not _drifts(literal.layout, system)) or None not in table.named[:-1]:
            doubt = (
                f"{where}: the samples are far from satisfying the equations, and are taken as "
                "they stand. Check their columns, and that they belong to these parameters."
            )
            return _samples(literal, system, where)._replace(remark=doubt)
    raise _refusal(tables, bool(tried), system.names, where)


def _at_face_value(table: SampleTable, n: int, where: str) -> Reading | None:
    """The columns that labels name, or else one for each state in order."""
    *named, time = table.named
    states = tuple(j for j in named if j is not None) or tuple(range(len(table.columns)))
    if not table.literal or len(states) != n:
        return None
    if not len(table.columns[0]):
        raise InputError(f"{where} has no points.")
    for j in states if time is None else (*states, time):
        if not (finite := np.isfinite(table.columns[j])).all():
            raise InputError(f"{where}: point {np.argmin(finite) + 1} is not finite. Remove it.")
    if time is not None and not _is_monotone(table.columns[time]):
        raise InputError(
            f"{where}: the time does not increase at point "
            f"{np.argmin(np.diff(table.columns[time]) > 0) + 2}. Sort the rows by time, and remove "
            "repeated ones."
        )
    return Reading(SampleLayout(table, states, (), 1.0), 0.0, clock=time)


def _is_monotone(column: Array) -> bool:
    """Either way. Rounding may repeat a few times."""
    steps = np.diff(column) * np.sign(column[-1] - column[0])
    return bool((steps >= 0).all() and 2 * np.count_nonzero(steps) >= len(steps))


def _drifts(layout: SampleLayout, system: Dynamics) -> bool:
    """Whether an unlabelled state runs one way, as times and row numbers do."""
    table = layout.table
    roles = zip(layout.states, table.named, system.angles, strict=False)
    return any(
        _is_monotone(table.columns[j]) for j, name, angle in roles if j != name and not angle
    )


def _is_path(points: Array, system: Dynamics) -> bool:
    """Whether each row is near the last, as in a sketch of the object and unlike in noise."""
    steps = np.abs(system.wrap(np.diff(points, axis=0)))
    return bool((np.median(steps, axis=0) <= 0.15 * system.spread(points)).all())


def _layouts(table: SampleTable, n: int) -> Iterator[SampleLayout]:
    """States in neighbouring columns and in order, and in every other order if those are few."""
    *named, time = table.named
    if len(table.columns[0]) < FEWEST_SAMPLES:
        return
    finite = [j for j, column in enumerate(table.columns) if np.isfinite(column).all()]
    monotone = [j for j in finite if _is_monotone(table.columns[j])]
    if not set(table.named) <= {None, *finite} or time not in (None, *monotone):
        return
    free, wanted = [j for j in finite if j not in table.named], named.count(None)
    blocks = [tuple(free[k : k + wanted]) for k in range(len(free) - wanted + 1)]
    factors = dict.fromkeys(blocks, 1.0)
    for pool in (free, [j for j in free if j not in monotone]):
        if math.perm(len(pool), wanted) <= MOST_ORDERS:
            factors = dict.fromkeys(itertools.permutations(pool, wanted), REORDERED) | factors
    for chosen, factor in factors.items():
        rest = iter(chosen)
        states = tuple(next(rest) if j is None else j for j in named)
        clocks = tuple(j for j in monotone if j not in states) if time is None else (time,)
        # Among equals, as in a symmetric model, the leftmost columns are the states.
        factor *= 1 + 0.05 * sum(j < min(states) and j not in monotone for j in free)
        yield SampleLayout(table, states, clocks[:3], factor * (1 if table.literal else INFERRED))


def _readings(layout: SampleLayout, system: Dynamics) -> Iterator[Reading]:
    """The layout with each column as the time, in its own unit and in others, and with none."""
    table = layout.table
    first_row = [column[0] for column in table.columns]
    may_be_header = first_row == list(range(len(first_row)))
    residuals = Residuals(system, [table.columns[j] for j in layout.states], may_be_header)
    doubt = DRIFT * _drifts(layout, system)
    exact = False
    for j in layout.clocks:
        residual = residuals.timed(table.columns[j])
        yield Reading(layout, residual + doubt, clock=j)
        # A labelled time stands, unless it runs to 1 as AUTO's does whatever the period.
        stands = j == table.named[-1] and table.columns[j][-1] != 1
        exact |= residual < (FITS if stands else EXACT)
    if exact:
        return
    residual, spans = residuals.untimed()
    labelled = table.literal and None not in table.named[:-1] and table.named[-1] is None
    yield Reading(layout, residual + doubt, 1 / INFERRED if labelled else UNTIMED)
    for j in layout.clocks if not system.is_map else ():
        for unit, origin in _units(table.columns[j], spans, system):
            residual = residuals.timed(unit * (table.columns[j] - origin))
            yield Reading(layout, residual + doubt, RESCALED, j, unit, origin)


def _units(column: Array, spans: Array | None, system: Dynamics) -> list[tuple[float, float]]:
    """Units and origins that could make the column a flow's time."""
    if spans is None:  # In forcing periods, in radians, or over one period.
        period = 1 / system.forcing[0]
        whole = period / (column[-1] - column[0])
        return [(period, 0.0), (period / (2 * np.pi), 0.0), (whole, column[0])]
    first, second = spans[:, :2].astype(int).T
    unit = float(np.nanmedian(spans[:, 2] / (column[second] - column[first])))
    return [(unit, 0.0)] if 0 < abs(unit) < np.inf else []


def _points(layout: SampleLayout) -> Array:
    return np.column_stack([layout.table.columns[j] for j in layout.states])


def _require_unique(best: Reading, tried: list[Reading], where: str) -> None:
    """Two arrays may hold two different solutions."""
    chosen = best.layout.table
    for rival in tried if not chosen.literal else ():
        other = rival.layout.table.variable
        close = rival.residual < min(FITS, 2 * (best.residual + EXACT))
        if not close or other == chosen.variable:
            continue
        if not np.array_equal(_points(rival.layout), _points(best.layout)):
            raise InputError(
                f"{where}: both {chosen.variable} and {other} satisfy the equations. "
                "Save only the one to start from."
            )


def _samples(reading: Reading, system: Dynamics, where: str) -> Samples:
    layout, clock = reading.layout, reading.clock
    table = layout.table
    parts = [
        f"{x} from {table.places[j]}" for x, j in zip(system.names, layout.states, strict=True)
    ]
    parts = parts if len(parts) <= 12 else [*parts[:3], "…", parts[-1]]
    times, rescaled = None, (reading.unit, reading.origin) != (1, 0)
    if clock is not None:
        times = reading.unit * (table.columns[clock] - reading.origin)
        stretch = f", multiplied by {reading.unit:.4g}" * rescaled
        parts.append(f"the time from {table.places[clock]}{stretch}")
    in_order = layout.states == tuple(range(len(table.columns)))
    as_labelled = layout.states == tuple(table.named[:-1])
    plain = table.literal and (in_order or as_labelled) and clock == table.named[-1]
    remark = (
        f"{where} is read with {', '.join(parts)}{' and no times' * (clock is None)}, which suits "
        f"the equations best. {table.remark}"
    )
    return Samples(_points(layout), times, "" if plain and not rescaled else remark.strip())


def _refusal(
    tables: Sequence[SampleTable], tried: bool, state: Sequence[str], where: str
) -> InputError:
    advice = f"Call the columns {', '.join(state)}, and a time column t."
    if not tables:
        return InputError(f"{where} has too many unlabelled columns to try. {advice}")
    table = tables[0]
    missing = [name for name, j in zip(state, table.named, strict=False) if j is None]
    count, rows = len(table.columns), len(table.columns[0])
    causes = []
    if missing and set(table.named) != {None} and not (table.variable and tried):
        causes.append(f"it does not name every state, and lacks {', '.join(missing)}")
    elif count != len(state) and not (tried and count > len(state)):
        causes.append(f"there are {count} columns for {len(state)} states")
    elif missing and count == len(state) and any(map(_is_monotone, table.columns)):
        causes.append("a column runs one way like a time, so a state seems to be missing")
    if not all(np.isfinite(column).all() for column in table.columns):
        causes.append("some numbers are not finite")
    if table.named[-1] is not None and not _is_monotone(table.columns[table.named[-1]]):
        causes.append("the time does not increase")
    if tried:
        causes.append("no reading of its numbers satisfies the equations at these parameters")
    elif rows < FEWEST_SAMPLES:
        causes.append(f"it has fewer than {FEWEST_SAMPLES} points")
    return InputError(f"{where}: {'; '.join(causes)}. {advice}")
