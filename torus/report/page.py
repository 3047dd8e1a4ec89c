"""The report: one HTML file with no script, and nothing to fetch.

It opens with a summary, and has a section each for the branch, the ladder, the solution, the solver
and the run's provenance. A section holds those of its figures that apply, and then its tables.

All ranks compute the drawings and the solution's tables. The first alone renders and writes them.
canvas.py is imported only while rendering, so that the other ranks never load Matplotlib.

*The point* is the one solution of the branch that the report looks at closely.
"""

import base64
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from torus_solvers.errors import InputError, TorusError
from torus_solvers.parallel.ranks import Ranks

from torus.formats import files
from torus.report import diagram, summary, tables
from torus.report.catalogue import FIGURES
from torus.report.data import ReportData
from torus.report.drawing import MOST_PANELS_ACROSS, Drawing, Inapplicable
from torus.report.markup import Markup, tag
from torus.stability.spectrum import Spectrum

IMAGE_FORMATS = ("png", "pdf")
# The browser itself then refuses any script, and anything from outside the file.
CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

Drawings = dict[str, Drawing | str]
"""For the name of each figure that applies: its drawing, or the reason why it is undefined."""


def write_page(
    data: ReportData, ranks: Ranks, path: Path, figures: Path | None, format: str
) -> None:
    """Write the report of one branch to `path`. Collective.

    If `figures` is a folder, each figure is also saved there, in the `format` "png" or "pdf".
    Raises InputError for another format, or if a file cannot be written.
    """
    _prepare_figure_folder(ranks, figures, format)
    spectrum, why_no_verdict = _spectrum_or_reason(data)
    drawings = _compute_drawings(data)
    point_tables = []
    if data.solution is not None:
        point_tables += tables.values_and_sensitivities(data.solution)
    if spectrum is not None:
        point_tables += tables.stability(spectrum)

    def write() -> None:
        overview = summary.summary_section(data, spectrum, why_no_verdict)
        sections = _sections(data, drawings, point_tables)
        links = [tag("a", name, href=f"#{_section_id(name)}") for name in sections]
        page = _document(summary.title(data), tag("nav", *links), overview, *sections.values())
        files.write_text(path, page)
        if figures is not None:
            _save_figures(drawings, figures, format)

    ranks.on_root(write)


def write_diagram(
    branches: Sequence[ReportData], path: Path, figures: Path | None, format: str
) -> None:
    """Write a page with the branches' bifurcation diagram, and each one's typed points. Collective.

    `figures` and `format` are as for `write_page`.
    """
    ranks = branches[0].ranks
    _prepare_figure_folder(ranks, figures, format)
    drawing = diagram.of_branches(branches)

    def write() -> None:
        sections = [tag("section", tag("div", _figure("diagram", drawing), class_="figures"))]
        for number, data in enumerate(branches, 1):
            heading = tag("h2", summary.title(data) if data.run else f"Branch {number}")
            overview = summary.summary_section(data, spectrum=None, why_no_verdict="")
            changes = tables.stability_changes(data)
            typed_points = tag("div", tables.typed_points(data), changes, class_="figures")
            sections.append(tag("section", heading, overview, typed_points))
        files.write_text(path, _document(FIGURES["diagram"].title, Markup(), *sections))
        if figures is not None:
            _save_figures({"diagram": drawing}, figures, format)

    ranks.on_root(write)


def _spectrum_or_reason(data: ReportData) -> tuple[Spectrum | None, str]:
    """Return the point's spectrum and "", or None and why there is none. Collective.

    A point that is no invariant set is not expected to have a spectrum, so its reason is "" too.
    """
    if data.solution is None:
        return None, data.why_no_point
    is_invariant_set = data.zero_exponent_count is not None
    if not is_invariant_set:
        return None, ""
    try:
        return data.solution.spectrum(), ""
    except TorusError as error:
        return None, str(error)


def _compute_drawings(data: ReportData) -> Drawings:
    """Try every figure but the diagram. A TorusError in one leaves the others be. Collective."""
    drawings: Drawings = {}
    for name, entry in FIGURES.items():
        # The diagram has a page of its own, which `write_diagram` writes.
        if name == "diagram":
            continue
        try:
            drawings[name] = entry.figure(data)
        except Inapplicable:
            continue
        except TorusError as error:
            drawings[name] = str(error)
    return drawings


def _prepare_figure_folder(ranks: Ranks, folder: Path | None, format: str) -> None:
    """Check the format and make the folder, if any, before the costly work starts. Collective."""
    if format not in IMAGE_FORMATS:
        raise InputError(f"format: expected 'png' or 'pdf', not {format!r}.")
    if folder is None:
        return

    def make_folder() -> None:
        with files.writing(folder):
            folder.mkdir(parents=True, exist_ok=True)

    ranks.on_root(make_folder)


def _save_figures(drawings: Drawings, folder: Path, format: str) -> None:
    """Save each figure that is defined as the file name.format in the folder."""
    from torus.report.canvas import render

    for name, drawing in drawings.items():
        if isinstance(drawing, Drawing):
            image = render(drawing, format)
            path = folder / f"{name}.{format}"
            with files.writing(path):
                path.write_bytes(image)


def _figure(name: str, drawing: Drawing | str) -> Markup:
    """Return a figure as HTML: its panels and its caption, or the reason why it is not drawn."""
    title = FIGURES[name].title
    if isinstance(drawing, str):
        reason = tag("p", "Not drawn. ", drawing, class_="reason")
        return tag("figure", tag("h3", title), reason, id=name)

    from torus.report.canvas import svg_panels

    images = [
        tag("img", src="data:image/svg+xml;base64," + base64.b64encode(svg).decode(), alt=title)
        for svg in svg_panels(drawing)
    ]
    return tag(
        "figure",
        tag("h3", title),
        tag("div", *images, class_="panels"),
        tag("figcaption", drawing.caption),
        id=name,
        class_=f"across-{min(len(images), MOST_PANELS_ACROSS)}",
    )


def _section_id(name: str) -> str:
    return f"part-{name.lower()}"


def _sections(
    data: ReportData, drawings: Drawings, point_tables: list[Markup]
) -> dict[str, Markup]:
    """Return the sections that have a figure or a table, by name and in the page's order."""
    tables_by_section = {
        "Branch": [tables.typed_points(data), tables.stability_changes(data)],
        "Ladder": tables.ladder(data),
        "Solution": point_tables,
        "Solver": [],
        "Provenance": tables.provenance(data),
    }
    sections = {}
    for section, section_tables in tables_by_section.items():
        section_figures = [
            _figure(name, drawing)
            for name, drawing in drawings.items()
            if FIGURES[name].section == section
        ]
        if not section_figures and not any(section_tables):
            continue
        heading = summary.point_heading(data) if section == "Solution" else section
        contents = tag("div", *section_figures, *section_tables, class_="figures")
        sections[section] = tag("section", tag("h2", heading), contents, id=_section_id(section))
    return sections


def _document(title: str, navigation: Markup, *sections: Markup) -> str:
    """Return a whole HTML document, with the style sheet inside it."""
    style = resources.files("torus.report").joinpath("page.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=CONTENT_SECURITY_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", title),
        tag("style", Markup(style)),
    )
    body = tag("body", tag("header", tag("h1", title), navigation), *sections)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
