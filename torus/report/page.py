"""The report: one HTML file with no script, and nothing to fetch."""

import base64
from importlib import resources
from pathlib import Path

from torus_solvers.errors import InputError, TorusError
from torus_solvers.ranks import Ranks

from torus.invariant.solution import InvariantSolution
from torus.report import summary, tables
from torus.report.catalogue import FIGURES
from torus.report.markup import Markup, joined, tag
from torus.report.plates import Plate
from torus.report.study import Inapplicable, Study
from torus.storage import files

FORMATS = ("png", "pdf")
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
Plates = dict[str, Plate | str]
"""Each figure that applies, or the reason why it is undefined."""


def write_page(study: Study, ranks: Ranks, path: Path, figures: Path | None, format: str) -> None:
    """All ranks sample the solution, and the first one draws and writes."""
    if format not in FORMATS:
        raise InputError(f"format: expected 'png' or 'pdf', not {format!r}.")
    if figures is not None:
        ranks.on_root(lambda: _make_folder(figures))
    spectrum, why_none = None, study.why_no_point if study.solution is None else ""
    if isinstance(study.solution, InvariantSolution):
        try:
            spectrum = study.solution.spectrum()
        except TorusError as error:
            why_none = str(error)
    plates: Plates = {}
    for name, entry in FIGURES.items():
        try:
            plates[name] = entry.plate(study)
        except Inapplicable:
            continue
        except TorusError as error:
            plates[name] = str(error)

    listed = tables.point(study.solution) if study.solution else []
    listed += tables.spectrum(spectrum) if spectrum else []

    def write() -> None:
        top = summary.summary(study, spectrum, why_none)
        files.write_text(path, _page(study, top, plates, listed))
        if figures is not None:
            _save(plates, figures, format)

    ranks.on_root(write)


def _make_folder(folder: Path) -> None:
    with files.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _save(plates: Plates, folder: Path, format: str) -> None:
    from torus.report.canvas import rendered

    for name, plate in plates.items():
        if isinstance(plate, Plate):
            path, data = folder / f"{name}.{format}", rendered(plate, format)
            with files.writing(path):
                path.write_bytes(data)


def _figure(name: str, plate: Plate | str) -> Markup:
    title = FIGURES[name].title
    if isinstance(plate, str):
        reason = tag("p", "Not drawn. ", plate, class_="reason")
        return tag("figure", tag("h3", title), reason, id=name)
    from torus.report.canvas import svg_panels

    images = [
        tag("img", src="data:image/svg+xml;base64," + base64.b64encode(svg).decode(), alt=title)
        for svg in svg_panels(plate)
    ]
    return tag(
        "figure",
        tag("h3", title),
        tag("div", *images, class_="panels"),
        tag("figcaption", plate.caption),
        id=name,
        class_=f"across-{min(len(images), 3)}",
    )


def _page(study: Study, top: Markup, plates: Plates, point_tables: list[Markup]) -> str:
    contents = {
        "Branch": [tables.typed_points(study)],
        "Ladder": tables.ladder(study),
        "Solution": point_tables,
        "Solver": [],
        "Provenance": tables.provenance(study),
    }
    sections = {}
    for section, listed in contents.items():
        drawn = [_figure(k, plate) for k, plate in plates.items() if FIGURES[k].section == section]
        if drawn or any(listed):
            sections[section] = tag(
                "section",
                tag("h2", summary.place(study) if section == "Solution" else section),
                tag("div", *drawn, *listed, class_="figures"),
                id=f"part-{section.lower()}",
            )
    links = (tag("a", name, href=f"#part-{name.lower()}") for name in sections)
    style = resources.files("torus.report").joinpath("page.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", summary.title(study)),
        tag("style", Markup(style)),
    )
    body = tag(
        "body",
        tag("header", tag("h1", summary.title(study)), tag("nav", *links)),
        top,
        joined(sections.values()),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
