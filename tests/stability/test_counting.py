"""The count of unstable directions and its evidence, against closed forms."""

import sys

import numpy as np
import pytest
from locations import ROOT
from scipy import sparse
from scipy.optimize import newton
from scipy.special import lambertw
from torus_solvers.eigen import rightmost

import torus
from torus.stability.reduced import survey

sys.path.append(str(ROOT / "scripts"))
from benchmarks import verdicts

SERIAL = {"engine": "scipy"}


def ring(n):
    return sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], (n, n)).tocsr()


def pumped_modes(tones, pump, n=60, **options):
    """Only the mode 41 is in tune with the pump, and it has the exponent `pump` − 0.05."""
    rate = "(-0.05 + 0.3*cos(b))" if tones == 2 else "(-0.05)"
    equations = {
        "u": f"{rate}*u - w*v + e*(u*cos(a) + v*sin(a)) - u^3",
        "v": f"{rate}*v + w*u + e*(u*sin(a) - v*cos(a)) - v^3",
    }
    model = torus.Flow(
        equations,
        {"e": pump},
        sizes={"u": "w", "v": "w"},
        arrays={"w": np.arange(1.0, n + 1) / 4},
        forcing=dict(list({"a": 20.5, "b": "10*golden"}.items())[:tones]),
    )
    return (torus.orbit if tones == 1 else torus.torus)(model, [0, 0], **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(verdicts.FAMILIES), 2 * len(verdicts.FAMILIES) + 9))
def test_a_random_problem_gets_its_true_count_and_exponent(seed):
    word, report = verdicts.outcome(seed)
    assert word == "right", report


@pytest.mark.parametrize("is_whole", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_survey_finds_a_pumped_mode_that_nothing_else_excites(is_whole, monkeypatch):
    if not is_whole:
        monkeypatch.setattr(survey, "MOST_WHOLE_SIZE", 0)
        # The other modes then decay fast enough for one vector to outlast them.
        monkeypatch.setattr(survey.Survey, "_first_decaying", lambda self, known: 0.0)
    point = pumped_modes(1, pump=0.2, **SERIAL).solve()
    assert abs(point["lyapunov.1"] - 0.15) <= 3 * point["error.lyapunov.1"] < 1e-3
    assert (point.stability, point["point.unstable"]) == ("saddle", 1)


def test_without_a_survey_the_verdict_is_undecided(monkeypatch):
    monkeypatch.setattr(survey, "MOST_WORK", 0)
    point = pumped_modes(1, pump=0.02, **SERIAL).solve()
    assert point.stability == point.spectrum().verdict == "undecided"
    assert np.isnan(point["point.unstable"]) and "not counted" in point.warnings[0]


def test_a_delay_that_feeds_one_of_many_light_modes():
    """Its loop gain exceeds 1 only within 0.02 of the frequency 137."""
    w, delay = np.arange(1.0, 201), 20 * np.pi / 137
    equations = {"u": "w*v", "v": "-w*u - 0.02*v + 0.05*cell*delay(v, d)"}
    arrays = {"w": w, "cell": 1.0 * (w == 137)}
    model = torus.Flow(equations, {"d": delay}, sizes={"u": "w", "v": "w"}, arrays=arrays)
    point = torus.equilibrium(model, [0, 0], **SERIAL).solve()
    root = newton(lambda z: z * z + 0.02 * z + 137**2 - 0.05 * z * np.exp(-z * delay), 137j + 0.01)
    assert point["point.unstable", "lyapunov.1"] == pytest.approx([2, root.real], rel=1e-8)


@pytest.mark.parametrize("gain", [0.0075, 0.0125, 0.0178])
def test_a_pole_of_the_approximant_is_not_taken_for_a_root(gain):
    model = torus.Flow({"x": "v", "v": "-0.04*v - x + g*(delay(x, 3) - x)"}, {"g": gain})
    point = torus.equilibrium(model, [0, 0], **SERIAL).solve()
    z = point.eigenvalues
    assert np.abs(z * z + 0.04 * z + 1 - gain * (np.exp(-3 * z) - 1)).max() < 1e-9
    assert point.stability == "attracting" and point["lyapunov.3"] < -1


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
@pytest.mark.parametrize(("r", "unstable"), [(0.5, 0), (2, 1)])
def test_a_multiplier_of_zero_decays(r, unstable, discretization):
    model = torus.Map({"x": "r*x*(1 - y)", "y": "x"}, {"r": r})
    point = torus.fixed_point(model, [0, 0], discretization=discretization, **SERIAL).solve()
    assert point["point.unstable"] == unstable and not point.warnings


def test_an_algebraic_flux_hides_no_fast_mode_from_the_sweeps(monkeypatch):
    monkeypatch.setattr(rightmost, "MOST_FALLBACK_SIZE", 0)
    n = 400
    G = sparse.diags([1.0, -1.0], [0, -1], (n + 1, n)) * (n + 1)
    model = torus.Flow(
        {"u": "-(H @ q) - u^3", "q": "G @ u - q"},
        sizes={"u": n, "q": n + 1},
        arrays={"G": G, "H": G.T},
        mass={"q": 0},
    )
    point = torus.equilibrium(model, [0, 0], **SERIAL).solve()
    exact = -((2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2)
    assert point["lyapunov.1"] == pytest.approx(exact) and point["error.lyapunov.1"] < 1e-6


def test_a_large_map_with_one_growing_cell():
    """The mode that is bound to that cell has the multiplier 0.5 + 0.1 (√(g² + 4) − 2)."""
    n = 200
    A = 0.5 * sparse.identity(n) + 0.1 * (ring(n) + sparse.diags(9.0 * (np.arange(n) == 0)))
    model = torus.Map({"u": "A @ u - u^3"}, {}, sizes={"u": "A"}, arrays={"A": A})
    point = torus.fixed_point(model, [0], **SERIAL).solve()
    assert point["lyapunov.1"] == pytest.approx(np.log(0.3 + 0.1 * np.sqrt(85)), abs=1e-6)
    assert point["point.unstable"] == 1


@pytest.mark.parametrize("n", [50, 3000])
def test_a_mean_field_is_part_of_the_jacobian(n):
    """The uniform mode has the eigenvalue g − 1, and every other one is below −1."""
    model = torus.Flow(
        {"u": "D @ u - u + g*mean(u) - u^3"}, {"g": 1.5}, sizes={"u": "D"}, arrays={"D": ring(n)}
    )
    point = torus.equilibrium(model, [0], **SERIAL).solve()
    assert point["lyapunov.1", "point.unstable"] == pytest.approx([0.5, 1])
    assert point["lyapunov.2"] == pytest.approx(2 * np.cos(2 * np.pi / n) - 3)


@pytest.mark.slow
def test_a_delayed_mean_field():
    model = torus.Flow(
        {"u": "D @ u - u - 3*mean(delay(u, 2))"}, {}, sizes={"u": "D"}, arrays={"D": ring(2000)}
    )
    point = torus.equilibrium(model, [0], **SERIAL).solve()
    exact = lambertw(-6 * np.exp(2), np.arange(-9, 9)).real / 2 - 1
    assert point["lyapunov.1", "point.unstable"] == pytest.approx([exact.max(), (exact > 0).sum()])


def test_a_delay_too_long_to_resolve_leaves_the_count_open():
    model = torus.Flow({"x": "v", "v": "-2500*x - 2*v + 3*delay(v, 3000)"}, {})
    point = torus.equilibrium(model, [0, 0], **SERIAL).solve()
    assert point.stability != "attracting" and np.isnan(point["point.unstable"]) and point.warnings


def test_a_singular_mass_without_a_zero_row():
    """The sum obeys s′ = −2s + d, and the difference of the equations says d = s/4."""
    arrays = {"M": np.ones((2, 2)), "A": np.array([[-1.0, -3.0], [-4.0, 2.0]])}
    model = torus.Flow({"u": "A @ u"}, {}, sizes={"u": "M"}, arrays=arrays, mass={"u": "M"})
    point = torus.equilibrium(model, [0], **SERIAL).solve()
    assert point.eigenvalues == pytest.approx([-1.75]) and point.stability == "attracting"


def test_the_error_of_an_eigenvalue_includes_that_of_the_equilibrium():
    """Near a fold x = √m, a loose solve leaves an error in λ = −2x that is far above rounding."""
    model = torus.Flow({"x": "m - (x - 1)^2"}, {"m": 1e-4})
    point = torus.equilibrium(model, [1.5], tolerance=1e-2, **SERIAL).solve()
    assert 1e-13 < abs(point["lyapunov.1"] + 0.02) <= point["error.lyapunov.1"] < 1e-3


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
def test_the_columns_of_an_orbit_leave_out_its_phase(discretization):
    equations = {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x", "z": "a*z"}
    model = torus.Flow(equations, {"a": -0.5})
    guess = ["cos(2*pi*tau)", "sin(2*pi*tau)", 0]
    problem = torus.orbit(model, guess, T=6, discretization=discretization, **SERIAL)
    first, *_, last = problem.follow("a", 0.25)
    assert first["point.unstable", "point.normal_exponent"] == pytest.approx([0, -0.5])
    assert last["point.unstable", "point.normal_exponent"] == pytest.approx([1, 0.25])


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
def test_without_exponents_only_folds_are_found(discretization, tmp_path):
    model = torus.Map({"x": "m + x - x^2", "y": "-(0.5 + x)*y"}, {"m": 1})
    options = {"exponents": 0, "discretization": discretization, **SERIAL}
    problem = torus.fixed_point(model, [0.9, 0], **options)
    torus.run(problem, tmp_path / "run", vary="m", to=-1, until={"max.x": -0.8})
    run = torus.load(tmp_path / "run", **SERIAL)
    assert [kind for kind in run["point.type"] if kind] == ["start", "fold", "end"]
    assert not (run[0].stability or run[0].warnings or "lyapunov.1" in run[0])
    with pytest.raises(torus.InputError, match="exponents = 0"):
        run[-1].spectrum()
    torus.write_report(run, tmp_path / "report.html")
    assert "exponents = 0" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("shift", "word"), [(0.0, "elliptic"), (0.25, "saddle")])
def test_an_approximant_has_the_residue_of_its_orbit(shift, word):
    equations = {"x": "x + y1", "y": "y1"}
    let = {"y1": "y - K*sin(2*pi*x)/(2*pi)"}
    model = torus.Map(equations, {"K": 0.5}, let=let, angles={"x": 1})
    point = torus.curve(model, [f"phi + {shift}", "1/2"], rho="1/2", q=2, **SERIAL).solve()
    product = np.eye(2)
    for x in point(np.array([0, 0.5]))[:, 0]:
        kick = -0.5 * np.cos(2 * np.pi * x)
        product = np.array([[1 + kick, 1], [kick, 1]]) @ product
    assert point["point.residue"] == pytest.approx((2 - np.trace(product)) / 4, abs=1e-12)
    assert point.stability == point.spectrum().verdict == word


def check_ranks():
    for tones in (1, 2):
        point = pumped_modes(tones, pump=0.2, n=42, engine="petsc").solve()
        assert point["lyapunov.1", "point.unstable"] == pytest.approx([0.15, 1], abs=1e-4)
    heat = torus.Flow(
        {"u": "9*(D @ u) - (0.5 + cos(3*t))*u + cos(3*t) + 0.1*delay(u, 1)"},
        {},
        sizes={"u": "D"},
        arrays={"D": ring(150)},
    )
    assert torus.orbit(heat, [0], engine="petsc").solve()["point.unstable"] == 0
    arrays = {"D": ring(500), "spot": 1.0 * (np.arange(500) == 0)}
    model = torus.Flow(
        {"u": "D @ u - u + g*spot*u - u^3"}, {"g": 1}, sizes={"u": "D"}, arrays=arrays
    )
    (point,) = torus.equilibrium(model, [0], engine="petsc").follow("g", 3).of_type("branch-point")
    assert point["g"] == pytest.approx(np.sqrt(5), abs=1e-8)


@pytest.mark.parametrize("ranks", [2, 3])
def test_counts_on_several_ranks(mpirun, ranks):
    mpirun(ranks, sys.executable, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    check_ranks()
