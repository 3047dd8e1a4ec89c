"""The frequency response: how large each state's oscillation is along a branch."""

from functools import partial

import numpy as np

from torus.report.branch_figures import DASHES, LINES, draw_branch
from torus.report.data import Inapplicable, ReportData, column
from torus.report.drawing import Drawing, first

STYLES = {word: (colour, DASHES[word]) for word, (colour, _) in LINES.items()}


def amplitude(data: ReportData) -> Drawing:
    x, series = data.along(), {}
    states = [name.removeprefix("max.") for name in data.columns if name.startswith("max.")]
    resting = not {"mesh.q", "mesh.intervals"} & {*data.columns}
    for name in states:
        high, low = (column(data.rows, f"{word}.{name}") for word in ("max", "min"))
        if np.isfinite(high).any():
            series[name if resting else f"amplitude of {name}"] = (
                high if resting else (high - low) / 2
            )
    if not series:
        raise Inapplicable("The rows have no extremes of any state.")
    names, remark = first(list(series), "states")
    caption = "Each state" if resting else "Half the range, (max − min)/2, of each state"
    caption += f" against {data.varied}."
    if any(data.stability):
        caption += " Lines are solid where the solution attracts, and dashed where it does not."
    if any(row["point.type"] == "tongue" for row in data.rows):
        caption += " Tongues are shaded, and their edges show the locked orbit."
    draw = partial(draw_branch, data, x, lines=STYLES, jumps=True)
    panels = [partial(draw, name, series[name]) for name in names]
    return Drawing(caption + remark, panels)
