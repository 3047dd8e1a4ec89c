"""The top of a report: the verdict on the point's stability, how the run ended, and the warnings.

*The point* is the one solution of the branch that the report looks at closely. Each statement is a
*card*: a box with a heading, a few words in bold, and an explanation.
"""

from collections.abc import Sequence
from typing import Literal

from torus.report.data import ReportData
from torus.report.markup import Markup, format_number, format_with_uncertainty, tag
from torus.stability.spectrum import Spectrum
from torus.stability.verdict import NEUTRAL, UNDECIDED

# Further warnings are folded away, so that they do not push the figures out of sight.
UNFOLDED_WARNINGS = 6
# The page holds no more folded warnings than this. run.json has them all.
MOST_FOLDED_WARNINGS = 200
# A warning at more steps than this gives their range, in place of a long list.
MOST_LISTED_STEPS = 6

STATUS_WORDS = {
    "done": "Done",
    "stopped": "Stopped short",
    "interrupted": "Interrupted",
    "failed": "Failed",
    "running": "Still running",
}
# Those estimated ends of a branch in run.json that get a card, and what each is extrapolated from.
EXTRAPOLATED_ENDS = {
    "breakdown": "the blow-up of the H² norm",
    "infinite_period": "the growth of the period",
}

Tone = Literal["good", "plain", "poor"]
"""The class that gives a card its colour."""


def title(data: ReportData) -> str:
    """Return the job's title, or else the name of the run's folder, or "Results" without a run."""
    if data.run is None:
        return "Results"
    return data.job.get("title") or data.run.folder.resolve().name


def point_heading(data: ReportData) -> str:
    """Return words that identify the point, such as "The curve at step 12, a = 0.5"."""
    point = data.solution
    assert point is not None
    kind = (point.object or "solution").replace("-", " ")
    if point.type == "rung":
        where = f"the rung q = {format_number(point.diagnostics['mesh.q'])}"
    else:
        where = f"step {point.step}"
    if data.varied in point.values:
        where += f", {data.varied} = {format_number(point.values[data.varied])}"
    return f"The {kind} at {where}"


def summary_section(data: ReportData, spectrum: Spectrum | None, why_no_verdict: str) -> Markup:
    """Return the cards and the warnings as a section of the page.

    `spectrum` is that of the point. Without one, `why_no_verdict` gets a card unless it is empty.
    """
    cards = _run_cards(data)
    if spectrum is not None:
        tone: Tone = "poor" if spectrum.verdict in (NEUTRAL, UNDECIDED) else "plain"
        verdict = _card(tone, point_heading(data), spectrum.verdict.capitalize(), spectrum.reason)
        cards.insert(0, verdict)
    elif why_no_verdict:
        cards.append(_card("poor", "Verdict", "None", why_no_verdict))
    warnings = _warnings_card(_collect_warnings(data, spectrum))
    return tag("section", tag("div", *cards, class_="cards"), warnings, id="summary")


def _card(tone: Tone, heading: str, statement: str, explanation: str) -> Markup:
    """Return a card with its statement in bold. The explanation may be empty."""
    parts = [tag("h3", heading), tag("strong", statement)]
    if explanation:
        parts.append(tag("p", explanation))
    return tag("div", *parts, class_=f"card {tone}")


def _run_cards(data: ReportData) -> list[Markup]:
    """Return a card on how a stored run ended, and one for each of its EXTRAPOLATED_ENDS."""
    run = data.run
    if run is None:
        return []
    status = STATUS_WORDS.get(run.status, run.status)
    if run.status == "stopped" and data.info.get("cause"):
        status += f": {data.info['cause']}"
    noun = "point" if len(data.rows) == 1 else "points"
    tone: Tone = "good" if run.status == "done" else "poor"
    cards = [_card(tone, f"The run, with {len(data.rows):,} {noun}", status, run.reason)]
    for name, evidence in EXTRAPOLATED_ENDS.items():
        end = data.info.get(name)
        if end:
            heading = name.replace("_", " ").capitalize()
            estimate = format_with_uncertainty(end["estimate"], end["uncertainty"])
            explanation = f"Extrapolated from {evidence}. It is an estimate, not a bound."
            cards.append(_card("poor", heading, f"{end['parameter']} = {estimate}", explanation))
    return cards


def _collect_warnings(data: ReportData, spectrum: Spectrum | None) -> list[str]:
    """Return each warning once, with the steps at which it arose. The point's come first."""
    places: dict[str, str] = {}
    if spectrum is not None:
        places = dict.fromkeys(spectrum.warnings, "")
    elif data.solution is not None:
        places = dict.fromkeys(data.solution.warnings, "")
    for name, limit in data.info.get("ladder", {}).get("limits", {}).items():
        if limit["method"] == "not converging":
            places[f"{name} does not converge along the ladder."] = ""
    for warning in data.info.get("warnings", ()):
        at_steps = _format_places("step", warning["steps"])
        at_rungs = _format_places("rung", warning.get("rungs", ()))
        places[warning["message"]] = at_steps + at_rungs
    # A branch in memory has no run.json, so its solutions are asked.
    if data.run is None:
        steps_by_message: dict[str, list[int]] = {}
        for point in data.branch:
            for message in point.warnings:
                steps_by_message.setdefault(message, []).append(point.step)
        for message, steps in steps_by_message.items():
            places[message] = _format_places("step", steps)
    return [message + where for message, where in places.items()]


def _format_places(noun: str, numbers: Sequence[int]) -> str:
    """Return a remark such as " (steps 3, 4)", or "" if there are no numbers."""
    if not numbers:
        return ""
    if len(numbers) == 1:
        return f" ({noun} {numbers[0]})"
    if len(numbers) <= MOST_LISTED_STEPS:
        return f" ({noun}s {', '.join(map(str, numbers))})"
    return f" ({len(numbers)} {noun}s, from {min(numbers)} to {max(numbers)})"


def _warnings_card(warnings: list[str]) -> Markup:
    """Return the list of warnings, with all but the first few folded away."""
    if not warnings:
        return tag("p", "There are no warnings.", class_="quiet")
    items = [tag("li", text) for text in warnings]
    parts = [tag("h3", "Warnings"), tag("ul", *items[:UNFOLDED_WARNINGS])]
    folded = items[UNFOLDED_WARNINGS:]
    if folded:
        label = f"{len(folded)} more"
        if len(folded) > MOST_FOLDED_WARNINGS:
            label += f", of which run.json has all and this page {MOST_FOLDED_WARNINGS}"
        folded_list = tag("ul", *folded[:MOST_FOLDED_WARNINGS])
        parts.append(tag("details", tag("summary", label), folded_list))
    return tag("div", *parts, class_="card poor")
