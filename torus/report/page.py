"""The report: one HTML file with no script, and nothing to fetch."""

import base64
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from torus_solvers.errors import InputError, TorusError
from torus_solvers.parallel.ranks import Ranks

from torus.formats import files
from torus.report import summary, tables
from torus.report.catalogue import FIGURES
from torus.report.data import Inapplicable, ReportData
from torus.report.diagram import diagram
from torus.report.drawing import Drawing
from torus.report.markup import Markup, joined, tag

FORMATS = ("png", "pdf")
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
Drawings = dict[str, Drawing | str]
"""Each figure that applies, or the reason why it is undefined."""


def write_page(
    data: ReportData, ranks: Ranks, path: Path, figures: Path | None, format: str
) -> None:
    """All ranks sample the solution, and the first one draws and writes."""
    _prepare(ranks, figures, format)
    spectrum, why_none = None, data.why_no_point if data.solution is None else ""
    if data.solution is not None and data.phases is not None:
        try:
            spectrum = data.solution.spectrum()
        except TorusError as error:
            why_none = str(error)
    drawings: Drawings = {}
    for name, entry in FIGURES.items():
        if name == "diagram":
            continue
        try:
            drawings[name] = entry.drawing(data)
        except Inapplicable:
            continue
        except TorusError as error:
            drawings[name] = str(error)

    listed = tables.point(data.solution) if data.solution else []
    listed += tables.spectrum(spectrum) if spectrum else []

    def write() -> None:
        top = summary.summary(data, spectrum, why_none)
        files.write_text(path, _page(data, top, drawings, listed))
        if figures is not None:
            _save(drawings, figures, format)

    ranks.on_root(write)


def _prepare(ranks: Ranks, figures: Path | None, format: str) -> None:
    if format not in FORMATS:
        raise InputError(f"format: expected 'png' or 'pdf', not {format!r}.")
    if figures is not None:
        ranks.on_root(lambda: _make_folder(figures))


def _make_folder(folder: Path) -> None:
    with files.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _save(drawings: Drawings, folder: Path, format: str) -> None:
    from torus.report.canvas import rendered

    for name, drawing in drawings.items():
        if isinstance(drawing, Drawing):
            path, image = folder / f"{name}.{format}", rendered(drawing, format)
            with files.writing(path):
                path.write_bytes(image)


def _figure(name: str, drawing: Drawing | str) -> Markup:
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
        class_=f"across-{min(len(images), 3)}",
    )


def _page(data: ReportData, top: Markup, drawings: Drawings, point_tables: list[Markup]) -> str:
    contents = {
        "Branch": [tables.typed_points(data)],
        "Ladder": tables.ladder(data),
        "Solution": point_tables,
        "Solver": [],
        "Provenance": tables.provenance(data),
    }
    sections = {}
    for section, listed in contents.items():
        drawn = [
            _figure(k, drawing) for k, drawing in drawings.items() if FIGURES[k].section == section
        ]
        if drawn or any(listed):
            sections[section] = tag(
                "section",
                tag("h2", summary.place(data) if section == "Solution" else section),
                tag("div", *drawn, *listed, class_="figures"),
                id=f"part-{section.lower()}",
            )
    links = (tag("a", name, href=f"#part-{name.lower()}") for name in sections)
    return _document(summary.title(data), tag("nav", *links), top, joined(sections.values()))


def _document(title: str, links: Markup, *parts: Markup) -> str:
    style = resources.files("torus.report").joinpath("page.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", title),
        tag("style", Markup(style)),
    )
    body = tag("body", tag("header", tag("h1", title), links), *parts)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def write_diagram(
    branches: Sequence[ReportData], path: Path, figures: Path | None, format: str
) -> None:
    """One page for several branches, with the typed points of each."""
    _prepare(branches[0].ranks, figures, format)
    drawing = diagram(branches)

    def write() -> None:
        parts = [tag("section", tag("div", _figure("diagram", drawing), class_="figures"))]
        for i, data in enumerate(branches, 1):
            heading = tag("h2", summary.title(data) if data.run else f"Branch {i}")
            listed = tag("div", tables.typed_points(data), class_="figures")
            parts.append(tag("section", heading, summary.summary(data, None, ""), listed))
        files.write_text(path, _document(FIGURES["diagram"].title, Markup(), *parts))
        if figures is not None:
            _save({"diagram": drawing}, figures, format)

    branches[0].ranks.on_root(write)
