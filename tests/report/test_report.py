"""Reports, figures and the export for ParaView."""

import base64
import json
import shutil
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import torus
from torus.report.labels import printable
from torus.report.markup import format_with_uncertainty as measured
from torus.report.markup import tag

TITLE = '<script>alert(1)</script> $\\oops{$ & "Ω"'
TURN = "2*pi*phi"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.links, self.images, self.ids = "", set(), [], {}, [None]
        self.feed(html if isinstance(html, str) else html.read_text(encoding="utf-8"))
        self.close()

    def handle_starttag(self, name, attributes):
        attributes = dict(attributes)
        self.tags.add(name)
        self.ids += [attributes["id"]] if "id" in attributes else []
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if name == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.images.setdefault(self.ids[-1], []).append("".join(svg.itertext()))

    def handle_data(self, data):
        self.text += data


def lines(source, what, panel=0, **options):
    axes = torus.plot(source, what, **options).axes[panel]
    return {line.get_label().lstrip("\u200b"): line.get_xydata() for line in axes.lines}


def first_line(source, what):
    return torus.plot(source, what).axes[0].lines[0].get_xydata()


def read_vtu(path):
    kinds = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
    return {
        one.get("Name"): np.frombuffer(base64.b64decode(one.text)[8:], kinds[one.get("type")])
        for one in ElementTree.parse(path).iter("DataArray")
    }


@pytest.fixture(scope="module")
def golden(tmp_path_factory):
    changes = ["continuation.to=-0.16", "continuation.marks=[]", f"title={json.dumps(TITLE)}"]
    out = tmp_path_factory.mktemp("golden")
    return torus.ladder("golden-curve", out, 233, overrides=changes, engine="scipy")


@pytest.fixture(scope="module")
def shear():
    """The curve ω = 0, whose stable fibres have the slope dω/d_x = λ − 1."""
    equations = ["_x + a + ω", "λ*ω"]
    model = torus.Map(["_x", "ω"], equations, {"a": 0.6, "λ": 0.5}, angles={"_x": 1})
    return torus.curve(model, ["phi", "0"], rho="golden", free="a", engine="scipy").solve()


@pytest.fixture(scope="module")
def ring():
    """The torus (√(x² + y²) − 2)² + z² = 1."""
    let = {"r": "sqrt(x^2 + y^2)", "g": "1 - (r - 2)^2 - z^2", "dr": "g*(r - 2) - w*z"}
    equations = ["dr*x/r - y", "dr*y/r + x", "g*z + w*(r - 2)"]
    model = torus.Flow(["x", "y", "z"], equations, {"w": 0.6}, let=let)
    guess = [f"(2 + cos({TURN}))*{f}(2*pi*tau)" for f in ("cos", "sin")] + [f"sin({TURN})"]
    return torus.torus(model, guess, rho="golden", T=6.28, free="w", engine="scipy").solve()


def test_the_command_writes_a_whole_page_under_mpi(golden, cli, tmp_path):
    done = cli("report", golden.folder, "--paraview", tmp_path / "c.vtu", ranks=3)
    assert done.stdout.count("report.html") == 1
    page = Page(golden.folder / "report.html")
    assert set(page.images) == {
        *("branch", "lyapunov", "sensitivities", "ladder", "curve", "decay", "states", "spectrum"),
        *("fourier", "phase-response", "error", "mesh", "iterations", "newton", "amplitude"),
    }
    assert TITLE in page.text and "script" not in page.tags
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert page.text.index("Attracting") < page.text.index("Typed points")
    limit = golden.info["ladder"]["limits"]["d(rho)/d(b)"]
    assert measured(limit["value"], limit["uncertainty"]) in page.text
    grid, top = read_vtu(tmp_path / "c.vtu"), golden.rungs[-1]
    np.testing.assert_allclose(grid["y"], top(grid["angle.phi"])[:, 1], atol=1e-12)
    response = top.phase_response(grid["angle.phi"])
    np.testing.assert_allclose(grid["q_phi.x"], response[:, 0], atol=1e-8)


def test_figures_of_a_branch_show_its_columns(golden):
    np.testing.assert_array_equal(
        lines(golden, "branch")["attracting"].T, [golden["r2"], golden["b"]]
    )
    slopes = lines(golden, "sensitivities")["d(rho)/d(b)"]
    np.testing.assert_array_equal(slopes[:, 1], golden["d(rho)/d(b)"])
    in_memory = torus.Branch(list(golden))
    assert torus.plot(in_memory, "branch").axes[0].get_xlabel() == "r2"


def test_the_spectra_of_the_unit_circle(golden):
    plain, projected = (lines(golden, "spectrum", panel, step=0) for panel in (0, 1))
    for name, radius in (("tangential", 1.0), ("transversal", 0.5)):
        np.testing.assert_allclose(np.hypot(*(plain[name] + [1, 0]).T), radius, atol=1e-8)
    assert projected["tangential"].tolist() == [[-1, 0]]


@pytest.mark.slow
def test_fibres_have_their_true_slope_and_names_stay_text(shear, tmp_path):
    fibres = lines(shear, "curve")["stable fibres"]
    along = fibres[1::3] - fibres[::3]
    np.testing.assert_allclose(along[:, 1] / along[:, 0], -0.5)
    assert np.nanmax(np.abs(np.diff(first_line(shear, "curve")[:, 0]))) < 0.01
    page = Page(torus.write_report(shear, tmp_path / "page.html", figures=tmp_path))
    assert "branch" not in page.ids and "d(rho)" in page.text
    assert "_x" in page.images["states"][0] and "ω" in page.images["states"][0]
    assert (tmp_path / "states.png").read_bytes().startswith(b"\x89PNG")


def test_stability_changes_at_the_bifurcation(tmp_path):
    run = torus.run("delayed-logistic-fixed-point", tmp_path, engine="scipy")
    drawn = lines(run, "branch")
    ends = [drawn["attracting"][-1, 0], drawn["neimark-sacker"][0, 0], drawn["repelling"][0, 0]]
    np.testing.assert_allclose(ends, 2, atol=1e-7)
    np.testing.assert_allclose(np.hypot(*lines(run, "multipliers")["transversal"][0]), 1.1**0.5)


@pytest.mark.slow
def test_a_torus_its_section_and_its_export(ring, tmp_path):
    section = torus.plot(ring, "section").axes[0]
    across, z = section.lines[0].get_xydata().T
    assert section.get_ylabel() == "z" and len(z) > 50
    np.testing.assert_allclose(np.hypot(np.abs(across) - 2, z), 1, atol=1e-3)
    grid = read_vtu(torus.write_paraview(ring, tmp_path / "ring.vtu"))
    a, b, c, d = grid["points"].reshape(-1, 3)[grid["connectivity"].reshape(-1, 4).T]
    area = np.linalg.norm(np.cross(c - a, d - b), axis=1).sum() / 2
    assert area == pytest.approx(8 * np.pi**2, rel=2e-3)
    turning = -grid["y"] / (grid["x"] ** 2 + grid["y"] ** 2) / (2 * np.pi)
    np.testing.assert_allclose(grid["q_tau.x"], turning, atol=1e-6)
    page = Page(torus.write_report(ring, tmp_path / "page.html"))
    assert len(page.images["phase-response"]) == 6 and "torus" in page.images


def test_a_forced_torus_with_one_state(tmp_path):
    model = torus.Flow(["x"], ["-x + cos(b)"], forcing={"a": 1, "b": "sqrt(2)"})
    solution = torus.torus(model, ["0"], engine="scipy").solve()
    phi, x = first_line(solution, "section").T
    np.testing.assert_allclose(x, (np.exp(2j * np.pi * phi) / (1 + 2**0.5 * 1j)).real, atol=1e-7)
    points = read_vtu(torus.write_paraview(solution, tmp_path / "t.vtu"))["points"]
    surface = points.reshape(193, 193, 3)
    np.testing.assert_allclose(surface[0], surface[-1], atol=1e-9)
    assert len(np.unique(surface[:-1, :-1].reshape(-1, 3).round(6), axis=0)) == 192**2
    with pytest.raises(torus.InputError, match="Forcing imposes the phase"):
        torus.plot(solution, "phase-response")


def test_an_orbit_and_its_phase_response(tmp_path):
    model = torus.Flow(["x", "y"], ["x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x"])
    guess = ["cos(2*pi*tau)", "sin(2*pi*tau)"]
    solution = torus.orbit(model, guess, T=6, engine="scipy").solve()
    np.testing.assert_allclose(np.hypot(*first_line(solution, "orbit").T), 1, atol=1e-7)
    tau, response = lines(solution, "phase-response")["y"].T
    np.testing.assert_allclose(response, solution(tau)[:, 0] / (2 * np.pi), atol=1e-7)
    page = Page(torus.write_report(solution, tmp_path / "page.html"))
    assert {"orbit", "multipliers", "decay"} <= set(page.images) and "spectrum" not in page.ids


@pytest.mark.slow
def test_a_saddle_is_given_no_asymptotic_phase(tmp_path):
    changes = ["continuation.to=0.05", "continuation.marks=[]"]
    run = torus.run("saddle-curve", tmp_path, overrides=changes, engine="scipy")
    page = Page(torus.write_report(run))
    assert "Saddle" in page.text and "This is no asymptotic phase" in page.text
    assert "decay" in page.ids and "decay" not in page.images
    assert "unstable fibres" in page.images["curve"][0]


def test_a_breakdown_with_what_is_undefined_there(tmp_path):
    with pytest.raises(torus.StoppedShort) as stop:
        torus.run("standard-map", tmp_path, overrides=["solve.max_q=2600"], engine="scipy")
    found, page = stop.value.details["breakdown"], Page(torus.write_report(tmp_path))
    assert f"K = {measured(found['estimate'], found['uncertainty'])}" in page.text
    assert str(stop.value) in page.text and "preserves area" in page.text
    assert not {"sensitivities", "phase-response", "decay"} & set(page.images)
    assert len(page.images["spectrum"]) == 1 and "breakdown" in page.images["branch"][0]


def test_runs_with_a_damaged_point_or_with_none(golden, tmp_path):
    folder = shutil.copytree(golden.folder, tmp_path / "run")
    for path in folder.rglob("*.h5"):
        path.write_bytes(b"no")
    page = Page(torus.write_report(folder))
    assert "cannot be read" in page.text and "branch" in page.images and "curve" not in page.ids
    for path in folder.rglob("*.csv"):
        path.unlink()
    page = Page(torus.write_report(folder))
    assert "with 0 points" in page.text and not page.images


def test_a_general_problem(cli, tmp_path):
    problem = torus.Problem(engine="scipy").add_parameters(a=1).add_variables(x=1)
    run = torus.run(problem.add_zero("root", "x^2 - a"), tmp_path, vary="a", to=4)
    a, x = first_line(run, "branch").T
    np.testing.assert_allclose(x**2, a)
    cli("report", tmp_path, "--figures", tmp_path / "f", "--format", "pdf", "--engine", "scipy")
    saved = {path.stem for path in (tmp_path / "f").iterdir()}
    assert saved == set(Page(tmp_path / "report.html").images)
    assert (tmp_path / "f" / "branch.pdf").read_bytes().startswith(b"%PDF")


def test_plots_go_on_given_axes_and_show_in_notebooks(shear):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert torus.plot(shear, "curve", ax=left) is figure and left.lines
    assert torus.plot(shear, "spectrum", ax=right) is figure and len(figure.axes) == 3
    assert torus.plot(shear, "curve")._repr_png_().startswith(b"\x89PNG")


def test_refusals_name_the_cause(shear, tmp_path):
    for message, call in {
        "Choose from: branch, .*phase-response": lambda: torus.plot(shear, "fibers"),
        "only for: torus": lambda: torus.plot(shear, "section"),
        "two points": lambda: torus.plot(shear, "branch"),
        "no step 3": lambda: torus.plot(shear, "curve", step=3),
        "Expected a run": lambda: torus.plot(7, "curve"),
        "Give a path": lambda: torus.write_report(shear),
        "'png' or 'pdf'": lambda: torus.write_report(shear, tmp_path / "r.html", format="gif"),
        "c.vtu": lambda: torus.write_paraview(shear, tmp_path / "c.vtk"),
        "Cannot write": lambda: torus.write_paraview(shear, tmp_path / "absent" / "c.vtu"),
    }.items():
        with pytest.raises(torus.InputError, match=message):
            call()


def test_matplotlib_waits_until_it_is_needed_and_pyplot_is_never_used(golden, mpirun):
    script = (
        "import sys, torus; torus.plot; assert 'matplotlib' not in sys.modules; "
        f"torus.plot(torus.load({str(golden.folder)!r}), 'curve'); "
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert mpirun(2, sys.executable, "-c", script).stdout.count("False") == 2


@given(st.text(st.sampled_from("<>&\"'/!-;#a ω\x00") | st.characters()))
def test_any_text_stays_text(text):
    page = Page(tag("p", text, id=text))
    assert (page.tags, page.text, page.ids[-1]) == ({"p"}, printable(text), printable(text))


@given(st.floats(-1e9, 1e9), st.floats(1e-12, 1e3))
def test_rounding_stays_well_within_the_uncertainty(value, uncertainty):
    assert abs(float(measured(value, uncertainty).split(" ± ")[0]) - value) <= 0.06 * uncertainty
