"""The top of a report: the verdict, how the run ended, and the warnings."""

from collections.abc import Sequence

from torus.report.data import ReportData
from torus.report.markup import Markup, measured, number, tag
from torus.stability.hyperbolicity import NEUTRAL
from torus.stability.spectrum import Spectrum

OPEN_WARNINGS = 6
MOST_WARNINGS = 200
STATUSES = {
    "done": "Done",
    "stopped": "Stopped short",
    "interrupted": "Interrupted",
    "failed": "Failed",
    "running": "Still running",
}
EXTRAPOLATED = {
    "breakdown": "the blow-up of the H² norm",
    "infinite_period": "the growth of the period",
}


def title(data: ReportData) -> str:
    if data.run is None:
        return "Results"
    return data.job.get("title") or data.run.folder.resolve().name


def place(data: ReportData) -> str:
    """Which point the verdict and the solution's figures belong to."""
    point = data.solution
    assert point is not None
    what = (point.object or "solution").replace("-", " ")
    where = f"step {point.step}"
    if point.type == "rung":
        where = f"the rung q = {number(point.diagnostics['mesh.q'])}"
    if data.varied in point.values:
        where += f", {data.varied} = {number(point.values[data.varied])}"
    return f"The {what} at {where}"


def _card(kind: str, heading: str, word: str, *sentences: str) -> Markup:
    lines = (tag("p", sentence) for sentence in sentences if sentence)
    return tag("div", tag("h3", heading), tag("strong", word), *lines, class_=f"card {kind}")


def _ending(data: ReportData) -> list[Markup]:
    if (run := data.run) is None:
        return []
    word = STATUSES.get(run.status, run.status)
    if run.status == "stopped" and data.info.get("cause"):
        word += f": {data.info['cause']}"
    heading = f"The run, with {len(data.rows):,} point{'s' * (len(data.rows) != 1)}"
    cards = [_card("good" if run.status == "done" else "poor", heading, word, run.reason)]
    for name, sign in EXTRAPOLATED.items():
        if found := data.info.get(name):
            value = f"{found['parameter']} = {measured(found['estimate'], found['uncertainty'])}"
            how = f"Extrapolated from {sign}. It is an estimate, not a bound."
            cards.append(_card("poor", name.replace("_", " ").capitalize(), value, how))
    return cards


def _at(noun: str, steps: Sequence[int]) -> str:
    if len(steps) > 6:
        return f" ({len(steps)} {noun}s, from {min(steps)} to {max(steps)})"
    return f" ({noun}{'s' * (len(steps) > 1)} {', '.join(map(str, steps))})" if steps else ""


def _warnings(data: ReportData, spectrum: Spectrum | None) -> list[str]:
    """Those of the point that is shown come first."""
    own = spectrum.warnings if spectrum else data.solution.warnings if data.solution else ()
    found = dict.fromkeys(own, "")
    for name, limit in data.info.get("ladder", {}).get("limits", {}).items():
        if limit["method"] == "not converging":
            found[f"{name} does not converge along the ladder."] = ""
    for entry in data.info.get("warnings", ()):
        found[entry["message"]] = _at("step", entry["steps"]) + _at("rung", entry.get("rungs", ()))
    if data.run is None:
        steps: dict[str, list[int]] = {}
        for point in data.branch:
            for message in point.warnings:
                steps.setdefault(message, []).append(point.step)
        found |= {message: _at("step", where) for message, where in steps.items()}
    return [message + where for message, where in found.items()]


def summary(data: ReportData, spectrum: Spectrum | None, why_none: str) -> Markup:
    """`why_none` says why there is no spectrum, where one was to be expected."""
    cards = _ending(data)
    if spectrum is not None:
        kind = "poor" if spectrum.verdict == NEUTRAL else "plain"
        cards.insert(0, _card(kind, place(data), spectrum.verdict.capitalize(), spectrum.reason))
    elif why_none:
        cards.append(_card("poor", "Verdict", "None", why_none))
    items = [tag("li", text) for text in _warnings(data, spectrum)]
    notes = tag("p", "There are no warnings.", class_="quiet")
    if items:
        rest, more = items[OPEN_WARNINGS:], Markup()
        if rest:
            cut = f", of which run.json has all and this page {MOST_WARNINGS}"
            heading = tag("summary", f"{len(rest)} more", cut * (len(rest) > MOST_WARNINGS))
            more = tag("details", heading, tag("ul", *rest[:MOST_WARNINGS]))
        listed = tag("ul", *items[:OPEN_WARNINGS])
        notes = tag("div", tag("h3", "Warnings"), listed, more, class_="card poor")
    return tag("section", tag("div", *cards, class_="cards"), notes, id="summary")
