"""Tangents, phase responses and asymptotic phases, against iteration and direct integration."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from spectrum_cases import integrated, iterated, linearized, monodromy, skew_product, solved

import torus

PHI, TAU = np.random.default_rng(1).uniform(-1, 2, (2, 40))
FLOWS = ["van-der-pol-orbit", "forced-van-der-pol", "coupled-van-der-pol"]


def dot(one, other):
    return (one * other).sum(axis=-1)


def angles_of(solution, phi=PHI, tau=TAU):
    return {"curve": [phi], "orbit": [tau], "torus": [phi, tau]}[solution.object]


def test_the_phase_response_is_the_papers_limit_and_its_adjoint():
    curve = solved("golden-curve", -0.8)
    rho, product = curve["rho"], np.eye(2)
    for k in range(50):
        product = linearized(curve, curve(PHI + k * rho))[1] @ product
    tangent = curve.tangent(PHI + 50 * rho)
    limit = np.einsum("ki,kij->kj", tangent / dot(tangent, tangent)[:, None], product)
    assert curve.phase_response(PHI) == pytest.approx(limit, abs=1e-7)
    assert curve.adjoint("rho", PHI - rho) == pytest.approx(limit, abs=1e-6)


@pytest.mark.parametrize(
    "name", [*FLOWS, "golden-curve", "saddle-curve", "forced-map", "two-tone-duffing"]
)
def test_tangents_against_differences(name):
    solution = solved(name)
    names = angles_of(solution, "phi", "tau")
    at = np.array(angles_of(solution))
    for name, step in zip(names, 1e-5 * np.eye(len(at))[..., None], strict=True):
        slope = (solution(*(at + step)) - solution(*(at - step))) / 2e-5
        assert solution.tangent(*at, along=name) == pytest.approx(slope, abs=1e-5)
    assert solution(*np.zeros((len(at), 0, 3))).shape == (0, 3, len(solution.model.state))


@pytest.mark.slow
def test_the_tangent_keeps_its_digits_on_a_fine_mesh():
    coarse, fine = (solved("golden-curve", None, f"solve.q={q}") for q in (377, 121393))
    # The two phase conditions put φ = 0 at slightly different places.
    same = coarse.asymptotic_phase(fine(PHI))
    assert fine.tangent(PHI) == pytest.approx(coarse.tangent(same), abs=2e-11)


def test_the_papers_identities_hold_pointwise_on_a_torus():
    solution = solved("coupled-van-der-pol")
    by_phi, by_tau = (solution.tangent(PHI, TAU, along=name) for name in ("phi", "tau"))
    period, of_T, of_rho = solution["T"], *(solution.adjoint(k, PHI, TAU) for k in ("T", "rho"))
    products = [[dot(one, tangent) for tangent in (by_tau, by_phi)] for one in (of_T, of_rho)]
    assert np.abs(np.moveaxis(products, 2, 0) - np.diag([period, -1])).max() < 1e-6
    assert of_T == pytest.approx(period * solution.phase_response(PHI, TAU, of="tau"), abs=1e-6)
    assert of_rho == pytest.approx(-solution.phase_response(PHI, TAU), abs=1e-6)
    for of in ("T", "rho"):
        eta = solution.sensitivities.eta(of)
        assert abs(eta["phase.phi"]) + abs(eta["phase.tau"]) < 1e-6
    fibre, direct = solution.fibres(0.3, 0.4), monodromy(solution, solution(0.3, 0.4))
    along, across = solution.projections(0.3, 1.4)
    assert np.abs(along @ direct @ fibre).max() < 1e-6 and fibre.shape == (4, 2)
    assert across @ direct == pytest.approx(direct @ solution.projections(0.3, 0.4)[1], abs=1e-6)


def test_the_adjoint_of_a_monitor_gives_its_sensitivity():
    start = solved("van-der-pol-orbit")
    orbit = torus.orbit(start.model.with_monitors({"power": "x^2"}), start, engine="scipy").solve()
    tau = np.arange(400) / 400
    x, v = orbit(tau).T
    for of in ("T", "power"):
        slope = -orbit["T"] * np.mean(orbit.adjoint(of, tau)[:, 1] * (1 - x**2) * v)
        assert slope == pytest.approx(orbit[f"d({of})/d(mu)"], abs=1e-7)


def test_a_trajectory_stays_on_the_torus_for_a_hundred_returns():
    solution, tau = solved("forced-van-der-pol"), np.linspace(0, 100, 777)
    path = integrated(solution, solution(0.2, 0.0), tau * solution["T"])
    assert np.abs(path - solution(0.2, tau)).max() < 1e-6


def test_the_error_of_the_predicted_phase_falls_as_the_square():
    curve, errors = solved("golden-curve", None, "solve.q=377"), []
    for size in (1e-2, 1e-3, 1e-4):
        x = curve(PHI) + size * np.array([0.6, -0.8])
        end = iterated(curve, x, 40)
        errors.append(np.abs(end - curve(curve.asymptotic_phase(x) + 40 * curve["rho"])).max())
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([100, 100], rel=0.1)
    far = 0.3 * curve(PHI)
    with pytest.raises(torus.NumericalError, match="raise `returns`"):
        curve.asymptotic_phase(far)
    phase = curve.asymptotic_phase(far, returns=40)
    assert iterated(curve, far, 60) == pytest.approx(curve(phase + 60 * curve["rho"]), abs=1e-8)


def test_the_phase_of_a_point_with_an_angle_state():
    curve = solved("dissipative-standard-map")
    phase = curve.asymptotic_phase(curve(PHI) + np.array([3.0, 0.0]))
    assert phase == pytest.approx(PHI % 1, abs=1e-9)


@pytest.mark.parametrize("name", FLOWS)
def test_perturbed_trajectories_reach_the_predicted_phases(name):
    solution = solved(name)
    x = solution(*angles_of(solution, 0.3, 0.45))
    x = x + 1e-3 * np.cos(np.arange(len(x)))
    returns = int(16 * solution.spectrum().decay_time) + 1
    end = integrated(solution, x, solution["T"] * (0.45 + np.array([0, returns])))[-1]
    forcing = {"tau": 0.45} if solution.model.forcing else {}
    for followed, tolerance in ((0, 1e-5), (returns // 3, 1e-7)):
        angles = np.atleast_1d(solution.asymptotic_phase(x, returns=followed, **forcing))
        assert solution(*angles[:-1], angles[-1] + returns) == pytest.approx(end, abs=tolerance)


@pytest.mark.parametrize(
    "name", ["golden-curve", "forced-map", "forced-van-der-pol", "two-tone-duffing"]
)
def test_perturbations_decay_to_second_order(name):
    solution = solved(name)
    distances = solution.decay(*angles_of(solution, 0.3, 0.45), count=3)
    assert distances[0].min() > 1e-6 and distances[-1].max() < 2e-7


def test_a_saddle_has_projections_and_fibres_but_no_asymptotic_phase():
    curve = solved("saddle-curve")
    assert curve.spectrum().verdict == "saddle" and curve.spectrum().decay_time is None
    blocks, after = linearized(curve, curve(PHI))[1], PHI + curve["rho"]
    for here, there in zip(curve.projections(PHI), curve.projections(after), strict=True):
        assert there @ blocks == pytest.approx(blocks @ here, abs=1e-7)
    for unstable in (False, True):
        image = (blocks @ curve.fibres(PHI, unstable=unstable))[..., 0]
        assert np.abs(np.cross(image, curve.fibres(after, unstable=unstable)[..., 0])).max() < 1e-6
        assert (np.log(np.linalg.norm(image, axis=1)).mean() > 0) == unstable
    for refused in (curve, skew_product(["2*y"], unused=0)):
        with pytest.raises(torus.NumericalError, match="needs an attracting object"):
            refused.asymptotic_phase(refused(0.1))


def test_the_fibres_of_a_saddle_orbit_are_eigenvectors_of_the_monodromy():
    model = torus.Flow(["x", "v", "z"], ["v", "(1 - x^2)*v - x + 0.1*z", "0.3*z + 0.2*x"])
    orbit = torus.orbit(model, ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)", "0"], T=6.6).solve()
    for tau in (0.37, 0.999):
        values, vectors = np.linalg.eig(monodromy(orbit, orbit(tau)))
        for unstable, index in ((False, np.abs(values).argmin()), (True, np.abs(values).argmax())):
            fibre = orbit.fibres(tau, unstable=unstable)[:, 0]
            assert np.abs(np.cross(fibre, vectors[:, index])).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "parameter", "term"),
    [
        ("golden-curve", "r2", ["0", "y"]),
        ("van-der-pol-orbit", "mu", lambda x, p: [0 * x[0], (1 - x[0] ** 2) * x[1]]),
        ("forced-van-der-pol", "a", ["0", "cos(theta)"]),
        ("coupled-van-der-pol", "beta", ["0", "0", "0", "-x2"]),
    ],
)
def test_the_frequency_shift_of_a_parameters_own_term(name, parameter, term):
    solution = solved(name)
    shift = solution.frequency_shift(term)
    for of in {"rho", "T"} & set(solution.values):
        assert getattr(shift, of) == pytest.approx(solution[f"d({of})/d({parameter})"], abs=1e-7)
    assert shift.error < 1e-6


def test_a_perturbation_that_the_mesh_does_not_resolve():
    curve = skew_product(["y/2"], unused=0)
    shift = curve.frequency_shift([f"0.25 + cos(2*pi*{curve['mesh.q']}*x)", "0"])
    assert shift.rho == pytest.approx(0.25, abs=1e-9)


@pytest.mark.parametrize("name", ["van-der-pol-orbit", "forced-van-der-pol"])
def test_phase_equations_follow_a_weakly_forced_flow(name):
    solution, size = solved(name), 1e-4
    start, span = angles_of(solution, 0.3, 0.0), np.array([0, 2 * solution["T"]])
    equations = solution.phase_equations(["0", f"{size}*(x + sin(t))"])
    reduced = solve_ivp(equations, span, start, rtol=1e-9, atol=1e-9).y[:, -1]

    def push(t, x):
        return [0, size * (x[0] + np.sin(t))]

    assert solution.phase_equations(push)(0.7, start) == pytest.approx(equations(0.7, start))
    away = integrated(solution, solution(*start), span, push)[-1] - solution(*reduced)
    moved = abs(reduced[0] - start[0] - 2 * (solution.object == "orbit"))
    assert abs(solution.phase_response(*reduced) @ away) < 1e-2 * moved


def test_phase_equations_follow_a_weakly_forced_map():
    curve = solved("golden-curve")
    step, phi, x = curve.phase_equations(["1e-5*(1 + y)", "0"]), 0.2, curve([0.2])
    for k in range(30):
        phi, x = step(k, phi), iterated(curve, x, 1) + [1e-5 * (1 + x[0, 1]), 0]
    assert abs(phi - 0.2 - 30 * curve["rho"]) > 1e-6
    assert curve.asymptotic_phase(x) == pytest.approx(phi % 1, abs=2e-8)


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("golden-curve", lambda s: s(0.1, 0.2), r"function of \(phi\)"),
        ("golden-curve", lambda s: s(np.nan), "finite"),
        ("golden-curve", lambda s: s.tangent(0.1, along="tau"), "Take phi"),
        ("golden-curve", lambda s: s.asymptotic_phase([1, 2, 3]), "shape"),
        ("golden-curve", lambda s: s.frequency_shift(["x"]), "2 expressions"),
        ("golden-curve", lambda s: s.spectrum().operator("dense"), "'scipy' or 'petsc'"),
        ("forced-map", lambda s: s.phase_response(0.1), "Forcing imposes"),
        ("forced-van-der-pol", lambda s: s.asymptotic_phase([2, 0]), "forcing angle"),
    ],
)
def test_bad_input(name, call, message):
    with pytest.raises(torus.InputError, match=message):
        call(solved(name))
