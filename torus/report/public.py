"""Figures, reports and exports from Python. Under MPI, all ranks must call these together."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from torus_solvers.errors import InputError

from torus.formats.names import shown
from torus.report import paraview
from torus.report.branch_figures import chosen_columns
from torus.report.catalogue import FIGURES
from torus.report.data import ReportData, Source
from torus.report.diagram import diagram
from torus.report.page import write_diagram, write_page
from torus.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


def plot(
    source: Source | Sequence[Source],
    what: str,
    *,
    step: int | None = None,
    ax: Any = None,
    x: str | None = None,
    y: str | Sequence[str] | None = None,
) -> "Figure":
    """One of the report's figures, of a run, its folder, a branch or a solution.

    docs/report.md lists the names for `what`. `step` chooses the point, by default the last. With
    `ax`, the figure is drawn on those axes, or in their place if it needs several or a 3D view.
    For "branch", `x` and `y` choose the columns. An undefined figure raises an error with why.
    """
    if not isinstance(what, str) or what not in FIGURES:
        raise InputError(f"There is no figure {shown(what)}. Choose from: {', '.join(FIGURES)}.")
    if (x is not None or y is not None) and (what != "branch" or isinstance(source, list | tuple)):
        raise InputError('x and y choose the columns of the figure "branch", of one branch.')
    if x is not None or y is not None:
        drawing = chosen_columns(ReportData(cast(Source, source), step), x, y)
    elif isinstance(source, list | tuple):
        if what != "diagram":
            raise InputError('Several branches have just one figure, the "diagram".')
        drawing = diagram(_several(source, step))
    else:
        drawing = FIGURES[what].drawing(ReportData(cast(Source, source), step))
    from torus.report.canvas import draw

    return draw(drawing, ax)


def write_report(
    source: Source | Sequence[Source],
    path: PathLike | None = None,
    *,
    step: int | None = None,
    figures: PathLike | None = None,
    format: str = "png",
) -> Path:
    """Write the HTML report, by default to report.html in the run's folder, and return its path.

    With `figures`, each figure is also saved in that folder, as "png" or "pdf". A list of
    branches gives their bifurcation diagram, by default as diagram.html in the first one's folder.
    """
    several = isinstance(source, list | tuple)
    branches = (
        _several(cast(Any, source), step) if several else [ReportData(cast(Source, source), step)]
    )
    data, folder = branches[0], None if figures is None else Path(figures)
    if path is None:
        if data.run is None:
            raise InputError("Give a path for the report: only a stored run has a folder.")
        path = data.run.folder / ("diagram.html" if several else "report.html")
    if several:
        write_diagram(branches, Path(path), folder, format)
    else:
        write_page(data, data.ranks, Path(path), folder, format)
    return Path(path)


def write_paraview(solution: Solution, path: PathLike) -> Path:
    """Write a curve, an orbit or a torus, with its states and phase responses, to a .vtu file."""
    paraview.export(paraview.exportable(solution, Path(path)), Path(path))
    return Path(path)


def _several(sources: Sequence[Source], step: int | None) -> list[ReportData]:
    if step is not None or not sources:
        raise InputError("A diagram needs at least one branch, and takes no step.")
    return [ReportData(source) for source in sources]
