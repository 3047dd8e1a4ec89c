"""Which columns of a start file are the states and the time, as the model's equations tell.

A *layout* assigns a column to each state. A *reading* is a layout together with a choice of the
time's column, the *clock*, and its unit. Each is tried on the equations. Its *residual* is how far
the model carries samples from later ones, and is about 1 for unrelated numbers. Its *cost* is the
residual, plus a floor, times a *handicap* for each thing that is unusual in it. Among the readings
with a small residual, the cheapest wins.

A file is read *at face value* if its columns are taken as they are labelled, or else as one for
each state, in order. A table's `named` lists the column labelled as each state, and last the
time's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.stopping import may_stop

from torus.formats.sample_tables import SampleTable, names_all_states
from torus.simulation.dynamics import Dynamics
from torus.starts.layouts import (
    INFERRED,
    SampleLayout,
    face_value_layout,
    is_monotone,
    possible_layouts,
)
from torus.starts.sample_fits import FEWEST_SAMPLES
from torus.starts.sample_residuals import Lapses, Residuals

# A residual that is as good as none, since the test itself is no more accurate.
EXACT = 0.01
# One that is clearly better than chance, and so is accepted.
FITS = 0.35
# One that is enough for a file that is read at face value, with a warning.
ROUGH = 0.65
# Added if an unlabelled state that is no angle runs one way, since it is far likelier to be a time.
ONE_WAY_PENALTY = 0.3
# The handicap of a time in another unit than the model's.
RESCALED = 2.5
# That of a reading without times, whose test is the easiest to pass.
UNTIMED = 4.0
# Each layout takes about 20 ms, so this bounds the wait.
MOST_LAYOUTS = 400
# Rows that typically differ by less than this share of the range form a path, as noise does not.
PATH_STEP = 0.15
# A remark stays readable with this many states.
MOST_STATES_SHOWN = 12


class Samples(NamedTuple):
    """The samples in a file."""

    points: Array
    """(K, n), finite, in the order of the states."""
    times: Array | None
    remark: str
    """How the file was read, unless that was at face value."""


@dataclass(frozen=True)
class Reading:
    """A layout, with the time unit·(column − zero) from the column `clock`, or with none."""

    layout: SampleLayout
    residual: float
    handicap: float = 1.0
    clock: int | None = None
    unit: float = 1.0
    zero: float = 0.0

    @property
    def cost(self) -> float:
        return (self.residual + EXACT) * self.handicap * self.layout.handicap


def best_reading(tables: Sequence[SampleTable], dynamics: Dynamics, where: str) -> Samples:
    """Return the samples from the reading of these tables that suits the equations best.

    If none suits them, a plausible file is taken at face value, with a remark. Otherwise, or if
    two arrays suit them, it raises an InputError that says why, and names the file as `where`.
    """
    face_value = _face_value_reading(tables, len(dynamics.names), where)
    layouts = [layout for table in tables for layout in possible_layouts(table)]
    # Too few points cannot be tested, and the caller says what is wrong with them.
    if face_value and not layouts and len(face_value.layout.table.columns[0]) < FEWEST_SAMPLES:
        return _samples(face_value, dynamics, where)
    best, tried = _try_layouts(layouts, dynamics)
    if best is not None:
        _require_unique(best, tried, where)
        return _samples(best, dynamics, where)
    if face_value and _is_plausible(face_value.layout, tried, dynamics):
        warning = (
            f"{where}: the samples are far from satisfying the equations, and are taken as "
            "they stand. Check their columns, and that they belong to these parameters."
        )
        return _samples(face_value, dynamics, where)._replace(remark=warning)
    raise _refusal(tables, bool(tried), dynamics.names, where)


def _face_value_reading(tables: Sequence[SampleTable], n: int, where: str) -> Reading | None:
    """Return the untested reading of the first table that can be taken at face value, if any."""
    for table in tables:
        layout = face_value_layout(table, n, where)
        if layout is not None:
            return Reading(layout, residual=0.0, clock=table.named[-1])
    return None


def _try_layouts(
    layouts: Sequence[SampleLayout], dynamics: Dynamics
) -> tuple[Reading | None, list[Reading]]:
    """Return the cheapest reading that fits, if any, and all that were tried."""
    best: Reading | None = None
    tried: list[Reading] = []
    with np.errstate(all="ignore"):
        for layout in sorted(layouts, key=lambda layout: layout.handicap)[:MOST_LAYOUTS]:
            # No reading has a smaller handicap of its own than 1/INFERRED.
            least_possible_cost = EXACT * layout.handicap / INFERRED
            if best is not None and best.cost < least_possible_cost:
                break
            may_stop()
            tried += _readings(layout, dynamics)
            fitting = (reading for reading in tried if reading.residual < FITS)
            best = min(fitting, key=lambda reading: reading.cost, default=None)
    return best, tried


def _is_plausible(layout: SampleLayout, tried: Sequence[Reading], dynamics: Dynamics) -> bool:
    """Return whether a layout that does not fit is still likely to be a sketch of the object."""
    if names_all_states(layout.table.named):
        return True
    residuals = [
        reading.residual
        for reading in tried
        if reading.layout.table is layout.table and reading.layout.states == layout.states
    ]
    is_sketch = min(residuals, default=0.0) < ROUGH or _is_path(layout.points(), dynamics)
    return is_sketch and not _has_one_way_state(layout, dynamics)


def _has_one_way_state(layout: SampleLayout, dynamics: Dynamics) -> bool:
    """Return whether an unlabelled state, other than an angle, runs one way as times do."""
    table = layout.table
    for column, label, is_angle in zip(layout.states, table.named, dynamics.angles, strict=False):
        if column != label and not is_angle and is_monotone(table.columns[column]):
            return True
    return False


def _is_path(points: Array, dynamics: Dynamics) -> bool:
    """Return whether each of the points (K, n) is typically near the one before it."""
    steps = np.abs(dynamics.wrap(np.diff(points, axis=0)))
    return bool((np.median(steps, axis=0) <= PATH_STEP * dynamics.spread(points)).all())


def _readings(layout: SampleLayout, dynamics: Dynamics) -> Iterator[Reading]:
    """Yield a layout's readings: with each possible time, then with none, then in other units.

    Those after the first kind are left out if one of the times already fits well.
    """
    table = layout.table
    time_label = table.named[-1]
    # Some programs label unnamed columns 0, 1, 2 and so on, which reads as a sample.
    first_row = [column[0] for column in table.columns]
    may_be_header = first_row == list(range(len(first_row)))
    residuals = Residuals(dynamics, [table.columns[j] for j in layout.states], may_be_header)
    penalty = ONE_WAY_PENALTY if _has_one_way_state(layout, dynamics) else 0.0

    is_time_settled = False
    for clock in layout.clocks:
        residual = residuals.timed(table.columns[clock])
        yield Reading(layout, residual + penalty, clock=clock)
        # A labelled time stands, unless it runs to 1 as AUTO's does whatever the period.
        is_trusted = clock == time_label and table.columns[clock][-1] != 1
        is_time_settled |= residual < (FITS if is_trusted else EXACT)
    if is_time_settled:
        return

    residual, lapses = residuals.untimed()
    # A file that labels all its states and no time means just that.
    is_meant_untimed = table.literal and names_all_states(table.named) and time_label is None
    yield Reading(layout, residual + penalty, 1 / INFERRED if is_meant_untimed else UNTIMED)
    if dynamics.is_map:
        return

    for clock in layout.clocks:
        column = table.columns[clock]
        for unit, zero in _time_units(column, lapses, dynamics):
            residual = residuals.timed(unit * (column - zero))
            yield Reading(layout, residual + penalty, RESCALED, clock, unit, zero)


def _time_units(
    column: Array, lapses: Lapses | None, dynamics: Dynamics
) -> list[tuple[float, float]]:
    """Return the pairs of a unit and a zero that could make a column a flow's time.

    An autonomous flow's `lapses` give the unit. A forced flow's column may be in forcing periods
    or in radians, or may span one period.
    """
    if lapses is None:
        period = 1 / dynamics.forcing[0]
        spanning_unit = period / (column[-1] - column[0])
        return [(period, 0.0), (period / (2 * np.pi), 0.0), (spanning_unit, column[0])]
    column_lapses = column[lapses.last_rows] - column[lapses.first_rows]
    unit = float(np.nanmedian(lapses.durations / column_lapses))
    return [(unit, 0.0)] if 0 < abs(unit) < np.inf else []


def _require_unique(best: Reading, tried: Sequence[Reading], where: str) -> None:
    """Raise InputError if another array of the file holds other samples that fit about as well."""
    table = best.layout.table
    if table.literal:
        return
    for rival in tried:
        rival_variable = rival.layout.table.variable
        fits_as_well = rival.residual < min(FITS, 2 * (best.residual + EXACT))
        if not fits_as_well or rival_variable == table.variable:
            continue
        if not np.array_equal(rival.layout.points(), best.layout.points()):
            raise InputError(
                f"{where}: both {table.variable} and {rival_variable} satisfy the equations. "
                "Save only the one to start from."
            )


def _samples(reading: Reading, dynamics: Dynamics, where: str) -> Samples:
    """Return the samples of a reading, with a remark on it unless it is the obvious one."""
    layout, clock = reading.layout, reading.clock
    table = layout.table
    times = None
    if clock is not None:
        times = reading.unit * (table.columns[clock] - reading.zero)
    is_rescaled = (reading.unit, reading.zero) != (1, 0)
    is_in_order = layout.states == tuple(range(len(table.columns)))
    is_as_labelled = layout.states == tuple(table.named[:-1])
    has_obvious_time = clock == table.named[-1] and not is_rescaled
    if table.literal and (is_in_order or is_as_labelled) and has_obvious_time:
        return Samples(layout.points(), times, remark="")

    sources = [
        f"{name} from {table.places[j]}"
        for name, j in zip(dynamics.names, layout.states, strict=True)
    ]
    if len(sources) > MOST_STATES_SHOWN:
        sources = [*sources[:3], "…", sources[-1]]
    description = ", ".join(sources)
    if clock is None:
        description += " and no times"
    else:
        description += f", the time from {table.places[clock]}"
        if is_rescaled:
            description += f", multiplied by {reading.unit:.4g}"
    remark = f"{where} is read with {description}, which suits the equations best. {table.remark}"
    return Samples(layout.points(), times, remark.strip())


def _refusal(
    tables: Sequence[SampleTable], were_tried: bool, names: Sequence[str], where: str
) -> InputError:
    """Return the error for a file with no usable reading, with all that seems wrong with it."""
    advice = f"Call the columns {', '.join(names)}, and a time column t."
    if not tables:
        return InputError(f"{where} has too many unlabelled columns to try. {advice}")
    table = tables[0]
    time_label = table.named[-1]
    missing = [name for name, j in zip(names, table.named, strict=False) if j is None]
    has_labels = set(table.named) != {None}
    column_count = len(table.columns)

    causes = []
    if missing and has_labels and not (table.variable and were_tried):
        causes.append(f"it does not name every state, and lacks {', '.join(missing)}")
    elif column_count < len(names) or (column_count > len(names) and not were_tried):
        causes.append(f"there are {column_count} columns for {len(names)} states")
    elif missing and column_count == len(names) and any(map(is_monotone, table.columns)):
        causes.append("a column runs one way like a time, so a state seems to be missing")
    if not all(np.isfinite(column).all() for column in table.columns):
        causes.append("some numbers are not finite")
    if time_label is not None and not is_monotone(table.columns[time_label]):
        causes.append("the time does not increase")
    if were_tried:
        causes.append("no reading of its numbers satisfies the equations at these parameters")
    elif len(table.columns[0]) < FEWEST_SAMPLES:
        causes.append(f"it has fewer than {FEWEST_SAMPLES} points")
    return InputError(f"{where}: {'; '.join(causes)}. {advice}")
