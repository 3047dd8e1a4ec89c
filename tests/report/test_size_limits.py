"""What figures and pages do with more than they have room for."""

import json
import re

import numpy as np
import pytest
from locations import DATA

import torus
from torus.report import canvas, sampling, summary, tables
from torus.report.branch_figures import sensitivities
from torus.report.data import ReportData
from torus.report.panels import COLOURS
from torus.report.pod_modes import pod_modes


@pytest.fixture
def folder(tmp_path):
    problem = torus.equilibrium(torus.Flow(["x"], ["a - x"], {"a": 1}), [1], engine="scipy")
    return torus.run(problem, tmp_path / "run").folder


def with_info(folder, **entries):
    """Return the data of the run, once its run.json has these entries."""
    path = folder / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))
    return ReportData(torus.load(folder, engine="scipy"))


@pytest.mark.parametrize("surplus", [0, 1])
def test_a_panel_has_only_the_largest_sensitivities(surplus):
    weights = {f"a{k}": k for k in range(1, len(COLOURS) + surplus + 1)}
    forcing = " + ".join(f"{weight}*{name}" for name, weight in weights.items())
    model = torus.Flow(["x"], [f"{forcing} - x"], dict.fromkeys(weights, 1), monitors={"m": "x"})
    branch = torus.equilibrium(model, [sum(weights.values())], engine="scipy").follow("a1", 1.1)
    drawing = sensitivities(ReportData(branch))
    assert (f"Each panel has only the {len(COLOURS)} largest." in drawing.caption) == bool(surplus)
    (ax,) = canvas.draw(drawing).axes
    drawn = [line.get_ydata()[0] for line in ax.lines]
    assert drawn == pytest.approx(list(weights.values())[surplus:])


def test_scattered_snapshots_find_a_mode_for_each_of_three_angles():
    forcing = {"r": "1", "s": "sqrt(2)", "w": "sqrt(3)"}
    arrays = dict(zip("ABC", np.eye(5), strict=False))
    equation = "A*cos(r) + B*cos(s) + C*cos(w) - u"
    model = torus.Flow(["u"], [equation], forcing=forcing, sizes={"u": 5}, arrays=arrays)
    pod = pod_modes(torus.torus(model, ["0"], dimension=3, engine="scipy").solve())
    # The response to cos(ωt) has a variance in proportion to 1/(1 + ω²).
    variances = 1 / (1 + np.array([1, 2, 3]))
    assert pod.variance_shares[:3] == pytest.approx(variances / variances.sum(), abs=0.03)
    assert pod.variance_shares[:3].sum() == pytest.approx(1)
    assert np.abs(pod.modes[:3]).argmax(axis=1).tolist() == [0, 1, 2]


def test_a_torus_of_many_states_is_sampled_half_as_finely(monkeypatch):
    solution = torus.load(DATA / "format-2" / "born-torus", engine="scipy")[-1]
    states = len(solution.model.state)
    monkeypatch.setattr(sampling, "MOST_STATES_ON_FINE_GRID", states)
    fine = np.array(sampling.torus_grid(solution, 16))
    monkeypatch.setattr(sampling, "MOST_STATES_ON_FINE_GRID", states - 1)
    coarse = np.array(sampling.torus_grid(solution, 16))
    assert fine.shape == (2, 17, 17)
    np.testing.assert_allclose(coarse, fine[:, ::2, ::2])


@pytest.mark.parametrize("surplus", [0, 1])
def test_a_page_says_that_it_leaves_warnings_out(folder, surplus):
    room = summary.UNFOLDED_WARNINGS + summary.MOST_FOLDED_WARNINGS
    messages = [f"Warning {k}." for k in range(room + surplus)]
    data = with_info(folder, warnings=[{"message": text, "steps": []} for text in messages])
    section = summary.summary_section(data, spectrum=None, why_no_verdict="")
    assert re.findall("<li>(.*?)</li>", section) == messages[:room]
    label = "201 more, of which run.json has all and this page 200" if surplus else "200 more"
    assert f"<summary>{label}</summary>" in section


def test_a_long_value_of_a_job_is_cut_short(folder):
    # The quotes count towards the length.
    longest = "x" * (tables.LONGEST_JOB_VALUE - 2)
    job = torus.load(folder, engine="scipy").info["job"]
    whole, _ = tables.provenance(with_info(folder, job=job | {"title": longest}))
    assert longest in whole and "…" not in whole
    cut, _ = tables.provenance(with_info(folder, job=job | {"title": longest + "yz"}))
    assert f"{longest}y …" in cut and "yz" not in cut


@pytest.mark.parametrize(
    ("logarithm", "text"), [(800, "exp(800)"), (-800, "exp(-800)"), (0, "1"), (-np.inf, "0")]
)
def test_a_multiplier_beyond_the_range_of_doubles_is_given_by_its_logarithm(logarithm, text):
    assert tables._format_modulus(logarithm) == text
