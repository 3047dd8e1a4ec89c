"""Figures, reports and exports from Python. Under MPI, all ranks must call these together."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from torus_solvers.errors import InputError

from torus.formats.names import quoted
from torus.report import diagram, paraview
from torus.report.branch_figures import chosen_columns
from torus.report.catalogue import FIGURES
from torus.report.data import ReportData, Source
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
    """Draw one of the report's figures, of a run, its folder, a branch or a solution.

    docs/report.md lists the names for `what`. `step` chooses the point, by default the last. With
    `ax`, the figure is drawn on those axes, or in their place if it needs several or a 3D view.
    For "branch", `x` and `y` choose the columns. A list of branches has only the "diagram".
    Returns the Matplotlib figure. One that is undefined raises an error that says why.
    """
    if not isinstance(what, str) or what not in FIGURES:
        raise InputError(f"There is no figure {quoted(what)}. Choose from: {', '.join(FIGURES)}.")
    chooses_columns = x is not None or y is not None
    if chooses_columns and (what != "branch" or isinstance(source, list | tuple)):
        raise InputError('x and y choose the columns of the figure "branch", of one branch.')

    if isinstance(source, list | tuple):
        if what != "diagram":
            raise InputError('Several branches have just one figure, the "diagram".')
        drawing = diagram.of_branches(_diagram_branches(source, step))
    else:
        data = ReportData(cast(Source, source), step)
        drawing = chosen_columns(data, x, y) if chooses_columns else FIGURES[what].figure(data)

    # This loads Matplotlib, which is slow, so it waits until there is something to draw.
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
    figure_folder = None if figures is None else Path(figures)
    if isinstance(source, list | tuple):
        branches = _diagram_branches(source, step)
        page_path = _page_path(path, branches[0], "diagram.html")
        write_diagram(branches, page_path, figure_folder, format)
    else:
        data = ReportData(cast(Source, source), step)
        page_path = _page_path(path, data, "report.html")
        write_page(data, data.ranks, page_path, figure_folder, format)
    return page_path


def write_paraview(solution: Solution, path: PathLike) -> Path:
    """Write a curve, an orbit or a torus, with its states and phase responses, to a .vtu file."""
    path = Path(path)
    paraview.export(paraview.require_exportable(solution, path), path)
    return path


def _diagram_branches(sources: Sequence[Source], step: int | None) -> list[ReportData]:
    """Open the branches of a diagram. Raises InputError if there are none, or a step is given."""
    if step is not None or not sources:
        raise InputError("A diagram needs at least one branch, and takes no step.")
    return [ReportData(source) for source in sources]


def _page_path(path: PathLike | None, data: ReportData, default_name: str) -> Path:
    """Return `path`, or else the default in the run's folder. Raises InputError with neither."""
    if path is not None:
        return Path(path)
    if data.run is None:
        raise InputError("Give a path for the report: only a stored run has a folder.")
    return data.run.folder / default_name
