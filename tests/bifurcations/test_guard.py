"""Every change in the count of unstable directions ends in a row or a warning."""

import sys

import numpy as np
import pytest
from known_jobs import JOBS, check_job
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from torus_solvers.nonlinear.reading import ExponentReading

import torus
from torus.bifurcations.readings import count_change
from torus.bifurcations.windows import first_suspicion

SERIAL = {"engine": "scipy"}
FORCED = {"theta": "2*pi*golden"}


def special(branch):
    return [point for point in branch if point.type not in ("", "start", "end")]


def test_flutter_of_an_undamped_pair_of_modes():
    """The stiffness matrix [[1, e], [−e, k]] has complex eigenvalues while |k − 1| < 2e."""
    model = torus.Flow(
        {"x": "u", "y": "v", "u": "-x - e*y", "v": "e*x - k*y"}, {"k": 0.3, "e": 0.002}
    )
    branch = torus.equilibrium(model, [0, 0, 0, 0], **SERIAL).follow("k", 2)
    assert [point.type for point in special(branch)] == ["hopf", "hopf"]
    assert [point["k"] for point in special(branch)] == pytest.approx([0.996, 1.004], abs=1e-8)


@pytest.mark.parametrize("more", [{}, {"z": "a - z"}], ids=["alone", "with a damped state"])
def test_flutter_of_zieglers_pendulum_which_is_only_reversible(more):
    let = {
        "f": "b - 2*a + (P - q^2)*sin(a - b)",
        "g": "a - b + p^2*sin(a - b)",
        "c": "cos(a - b)",
    }
    equations = {"a": "p", "b": "q", "p": "(f - c*g)/(3 - c^2)", "q": "(3*g - c*f)/(3 - c^2)"}
    model = torus.Flow(equations | more, {"P": 0.5}, let=let)
    (flutter,) = special(torus.equilibrium(model, [0] * (4 + len(more)), **SERIAL).follow("P", 3))
    assert (flutter.type, flutter["P"]) == ("hopf", pytest.approx(3.5 - 2**0.5, abs=1e-8))


@pytest.mark.slow
def test_the_oregonator_keeps_to_its_positive_branch():
    """At f = 1 it turns away from a branch of negative concentrations with the same count."""
    equations = {"x": "(q*y - x*y + x*(1 - x))/0.04", "y": "(f*z - q*y - x*y)/4e-4", "z": "x - z"}
    model = torus.Flow(equations, {"f": 0.2, "q": 8e-4})
    branch = torus.equilibrium(model, [0.8, 0.2, 0.8], **SERIAL).follow("f", 3)
    assert [point.type for point in special(branch)] == ["hopf", "hopf"]
    assert branch[-1]["max.x"] == pytest.approx(np.roots([1, 2 + 8e-4, -32e-4]).max())


@pytest.mark.parametrize(("start", "end"), [(3, 60), (60, 3)])
@pytest.mark.slow
def test_the_tongues_of_a_strongly_pumped_mathieu_equation(start, end):
    """The places are where the trace of its monodromy matrix is ±(1 + the determinant)."""

    def excess(a):
        def field(t, y):
            return [y[2], y[3], *(-(a - 10 * np.cos(2 * t)) * y[:2] - 0.05 * y[2:])]

        y = solve_ivp(field, [0, np.pi], [1, 0, 0, 1], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
        return abs(y[0] + y[3]) - 1 - np.exp(-0.05 * np.pi)

    model = torus.Flow({"x": "v", "v": "-0.05*v - (a - 10*cos(2*t))*x - x^3"}, {"a": start})
    branch = torus.orbit(model, [0, 0], **SERIAL).follow("a", end)
    exact = [brentq(excess, a - 0.05, a + 0.05) for a in (7.45, 9.24, 11.54, 16.75, 17.0)]
    assert sorted(point["a"] for point in special(branch)) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("seed", [49, 64])
@pytest.mark.slow
def test_the_flutter_of_four_light_modes_that_meet_in_turn(seed):
    random = np.random.default_rng(seed)
    K = np.diag(random.uniform(1, 9, 4))
    L = np.diag(random.uniform(-1, 9, 4)) - K
    L += random.normal(size=(4, 4)) * 10 ** random.uniform(-2, 0)
    damping = 10 ** random.uniform(-3, -1)
    model = torus.Flow(
        {"u": "v", "v": "-(K @ u) - p*(L @ u) - c*v - u^3"},
        {"p": 0, "c": damping},
        sizes={"u": 4, "v": 4},
        arrays={"K": K, "L": L},
    )
    branch = torus.equilibrium(model, [0, 0], **SERIAL).follow("p", 1)
    loads = np.linspace(0, 1, 2001)
    stiffnesses = np.linalg.eigvals(K + loads[:, None, None] * L) + 0j
    counts = (np.sqrt(damping**2 / 4 - stiffnesses).real > damping / 2).sum(axis=1)
    changes = loads[np.flatnonzero(np.diff(counts))]
    assert [point["p"] for point in special(branch)] == pytest.approx(changes, abs=5e-4)


@pytest.mark.slow
def test_a_window_that_is_narrower_than_a_nudge_is_entered_once():
    """In Sitnikov's problem it spans the eccentricities from 0.8558618 to 0.8558633."""
    radius = "(1 - e*cos(t))"
    equations = {"z": f"{radius}*v", "v": f"-{radius}*z/(z^2 + {radius}^2/4)^1.5"}
    branch = torus.orbit(torus.Flow(equations, {"e": 0.01}), [0, 0], **SERIAL).follow("e", 0.855863)
    (edge,) = special(branch)
    assert (edge.type, edge["e"]) == ("period-doubling", pytest.approx(0.8558618, abs=1e-7))


@pytest.mark.slow
def test_every_lobe_of_chatter_in_turning():
    """The ratios r of the critical frequencies to w solve |1 + k − r² + 2izr| = k."""
    w, z, k = 1200 * np.pi, 0.02, 0.0412
    equations = {"x": "v", "v": "-2*z*w*v - w^2*x + k*w^2*(delay(x, 60/rpm) - x)"}
    model = torus.Flow(equations, {"w": w, "z": z, "k": k, "rpm": 3000})
    branch = torus.equilibrium(model, [0, 0], **SERIAL).follow("rpm", 6000)
    r = np.sqrt(np.roots([1, 4 * z * z - 2 - 2 * k, 1 + 2 * k]))
    phases = 2 * np.pi * np.arange(1, 20)[:, None] - np.angle(1 + k - r * r + 2j * z * r)
    exact = 60 * r * w / phases
    exact = np.sort(exact[(exact > 3000) & (exact < 6000)])
    assert [point["rpm"] for point in special(branch)] == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("end", [0.55, 0.8])
@pytest.mark.slow
def test_a_branch_point_beside_a_change_of_mesh(end):
    """Duffing's symmetric orbit has the multiplier 1 there, by shooting over half a period."""
    model = torus.Flow({"x": "v", "v": "3*cos(w*t) - x - x^3 - 0.1*v"}, {"w": 1.3})
    branch = torus.orbit(model, simulate=[2, 0], **SERIAL).follow("w", end)
    places = [point["w"] for point in branch.of_type("branch-point")]
    assert places == pytest.approx([1.0672514677, 0.8626968036], abs=1e-9)


ROTOR = {"x": "m*x - y - x^3", "y": "x + m*y"}


def test_a_crossing_between_two_marks_that_are_very_close():
    problem = torus.equilibrium(torus.Flow(ROTOR, {"m": -0.5}), [0, 0], **SERIAL)
    branch = problem.follow("m", 0.5, marks=[-5e-7, 2e-7])
    assert [point.type for point in special(branch)] == ["mark", "hopf", "mark"]


@pytest.mark.parametrize("gap", [1e-5, 1e-6, -1e-6])
def test_two_bifurcations_that_are_too_close_to_part_get_a_warning(gap):
    model = torus.Flow(ROTOR | {"z": f"(m - {gap})*z - z^3"}, {"m": -0.5})
    branch = torus.equilibrium(model, [0, 0, 0], **SERIAL).follow("m", 0.5)
    (warning,) = [warning for point in branch for warning in point.warnings]
    assert len(special(branch)) == 1 and "to 3" in warning


def test_a_distant_exponent_with_a_large_error_hides_no_crossing():
    def at(leading):
        return ExponentReading(np.array([leading, -9 + 0j]), np.array([0, 30.0]), True, False)

    assert count_change(at(-0.1), at(0.1)) == 1


def test_a_real_part_that_rises_above_zero_and_returns():
    growth = "(1e-5 - (m - 0.4)^2)"
    model = torus.Flow({"x": f"{growth}*x - y - x^3", "y": f"x + {growth}*y"}, {"m": 0})
    branch = torus.equilibrium(model, [0, 0], **SERIAL).follow("m", 1)
    places = [point["m"] for point in special(branch)]
    assert places == pytest.approx(0.4 + np.array([-1, 1]) * 1e-5**0.5, abs=1e-9)


def test_a_crossing_beside_an_undamped_mode():
    equations = {"x": "m*x - y - x^3", "y": "x + m*y", "p": "3*q", "q": "-3*p", "z": "-z"}
    branch = torus.equilibrium(torus.Flow(equations, {"m": -0.37}), [0] * 5, **SERIAL).follow(
        "m", 1
    )
    (hopf,) = special(branch)
    assert (hopf.type, hopf["m"]) == ("hopf", pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize("imperfection", [1e-3, 1e-5])
def test_a_broken_pitchfork_of_equilibria_is_followed_round_its_corner(imperfection):
    model = torus.Flow({"x": "m*x - x^3 + d"}, {"m": -1, "d": imperfection})
    branch = torus.equilibrium(model, [0], **SERIAL).follow("m", 1)
    assert special(branch) == [] and set(branch["point.stability"]) == {"attracting"}
    assert branch[-1]["max.x"] == pytest.approx(np.roots([1, 0, -1, -imperfection]).real.max())


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
def test_a_curve_that_loses_its_stability_gets_a_warning_with_the_place(discretization):
    model = torus.Map({"x": "x/2 + cos(theta)", "y": "-m*y"}, {"m": 0.3}, forcing=FORCED)
    branch = torus.curve(model, [0, 0], discretization=discretization, **SERIAL).follow("m", 1.9)
    (warned,) = [point for point in branch if point.warnings]
    assert branch[warned.step - 1]["m"] < 1 < warned["m"]
    words = warned.warnings[0].replace(",", "").split()
    low, high = (float(words[words.index("=") + offset]) for offset in (1, 3))
    assert "from 0 to 1" in warned.warnings[0] and low <= 1 <= high < low + 0.01


def test_the_console_and_the_report_show_the_changes(tmp_path, cli):
    console = cli("run", JOBS / "close-crossings.toml", "--out", tmp_path / "run").stdout
    assert "stability" in console and "saddle 1" in console
    cli("report", tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    table = page[page.index("Changes of stability") :].partition("</table>")[0]
    assert table.count("branch-point") == 2 and "0.95" in table and "attracting" in table


def test_a_multiplier_that_leaps_far_from_the_circle_is_probed_halfway():
    near = ExponentReading(np.array([0.5, -0.8]) + 0j, np.zeros(2), True, False, np.zeros(2))
    far = ExponentReading(np.array([4.9, -5.2]) + 0j, np.zeros(2), True, False)
    assert first_suspicion(near, far, 0.2) == pytest.approx(0.1)


def test_a_reading_is_stored_whole():
    reading = ExponentReading(np.array([1j, -1j]), np.ones(2), True, False, np.array([2 + 1j, 3]))
    restored = ExponentReading.restored(reading.stored())
    assert restored.stored() == reading.stored() and restored.slopes.tolist() == [2 + 1j, 3]


def test_two_multipliers_are_probed_where_they_meet_on_the_far_side_of_the_circle():
    def at(angle):
        logs = np.array([-0.01 + 1j * angle, -0.01 - 1j * angle])
        return ExponentReading(logs, np.zeros(2), True, False, np.array([1j, -1j]))

    assert first_suspicion(at(2.9), at(3.4 - 2 * np.pi), 0.5) == pytest.approx(np.pi - 2.9)
    assert first_suspicion(at(2.0), at(2.5), 0.5) is None


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
def test_the_highest_of_many_nearly_equal_peaks(discretization):
    """The state follows cos 90t + ε cos(t − 1), whose peaks differ by less than their samples."""
    wave, slope = "cos(90*a) + 1e-5*cos(a - 1)", "-90*sin(90*a) - 1e-5*sin(a - 1)"
    model = torus.Flow({"x": f"{wave} - x + {slope}"}, {}, forcing={"a": 1})
    point = torus.orbit(model, [0], discretization=discretization, **SERIAL).solve()
    assert point["max.x"] == pytest.approx(1 + 1e-5 * np.cos(2 * np.pi * 14 / 90 - 1), abs=2e-9)


def check_ranks(folder):
    for name in ("stepped-over", "sum-resonance", "imperfect-pitchfork", "criticality"):
        check_job(name, folder, engine="petsc")


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_guard_on_several_ranks(mpirun, ranks, tmp_path):
    mpirun(ranks, sys.executable, "-m", "mpi4py", __file__, tmp_path)


if __name__ == "__main__":
    from pathlib import Path

    check_ranks(Path(sys.argv[1]))
