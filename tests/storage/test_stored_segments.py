"""Segments and hybrid orbits are analysed, stored, resumed and reported like smooth orbits."""

import json
import sys

import numpy as np
import pytest

import torus

TAU = np.array([0.0, 0.3, 0.85])
WAY = {"vary": "I", "to": 2.5, "marks": [2.0]}


def neuron(leak="I - x", **options):
    """x fires after T = log(I/(I − 1)), while y relaxes at the rate k and is then halved."""
    equations = [leak, "1 - k*y"] if isinstance(leak, str) else leak
    flow = torus.Flow(["x", "y"], equations, {"I": 1.5, "k": 0.7}, monitors={"mean": "x"})
    system = torus.Hybrid(flow, {"spike": torus.Event("x - 1", +1, {"x": 0, "y": "y/2"})})
    return torus.hybrid_orbit(system, [0.3, 0.0], **options)


def check_neuron(orbit):
    current = orbit["I"]
    period = np.log(current / (current - 1))
    multiplier = np.exp(-0.7 * period) / 2
    np.testing.assert_allclose(orbit(TAU)[:, 0], current * -np.expm1(-period * TAU), atol=1e-8)
    np.testing.assert_allclose(orbit.multipliers, [1, multiplier], rtol=1e-8)
    response = orbit.phase_response(TAU)
    np.testing.assert_allclose(response.T, [np.exp(period * TAU) / current, 0 * TAU], atol=1e-8)
    slope = orbit.differentiate("T", direct=True)["T", "I"]
    assert slope == pytest.approx(-1 / (current * (current - 1)), rel=1e-8)
    np.testing.assert_allclose(orbit.adjoint("T", TAU), response, atol=1e-8)
    spectrum, error = orbit.spectrum(), abs(orbit["lyapunov.2"] - np.log(multiplier) / period)
    assert spectrum.verdict == "attracting" and orbit["lyapunov.1"] == 0
    assert error <= orbit["error.lyapunov"] < 1e-7


def test_a_stored_hybrid_orbit_needs_no_code(tmp_path, cli):
    torus.run(neuron(), tmp_path, **WAY)
    run = torus.load(tmp_path)
    for orbit in run:
        assert (orbit.object, orbit.events, orbit.modes) == ("hybrid-orbit", ("spike",), ("flow",))
        check_neuron(orbit)
    printed = json.loads(cli("spectrum", tmp_path).stdout)
    assert printed["multipliers"][1]["real"] == pytest.approx(run[-1].multipliers[1].real)
    page = torus.write_report(run).read_text()
    for figure in ("branch", "lyapunov", "orbit", "states", "multipliers", "phase-response"):
        assert f'id="{figure}"' in page
    assert "Not drawn" not in page and "Attracting" in page
    assert "q_tau.x" in torus.write_paraview(run[-1], tmp_path / "orbit.vtu").read_text()


def test_python_functions_come_from_the_problem(tmp_path):
    def equations(x, p):
        return [p.I - x[0], 1 - p.k * x[1]]

    torus.run(neuron(equations), tmp_path)
    with pytest.raises(torus.InputError, match="Python functions"):
        torus.load(tmp_path)[0](TAU)
    check_neuron(torus.load(tmp_path, model=neuron(equations))[0])
    with pytest.raises(torus.InputError, match="not the model that made the run"):
        torus.load(tmp_path, model=neuron(lambda x, p: [p.I - 1.1 * x[0], 1 - p.k * x[1]]))[0]


def test_a_resume_goes_on_from_its_checkpoint_and_refuses_another_problem(tmp_path, monkeypatch):
    from torus.branches.watching import Watcher
    from torus.jobs.interrupts import Interruption

    def interrupt(self, solution):
        if solution.step == 2:
            raise Interruption(None)

    with monkeypatch.context() as patch:
        patch.setattr(Watcher, "point", interrupt)
        assert len(torus.run(neuron(), tmp_path, **WAY)) == 3
    with pytest.raises(torus.InputError, match="not the model that made the run"):
        torus.run(neuron("I - x + 0.01*y"), tmp_path, resume=True, **WAY)
    steps = []
    monkeypatch.setattr(Watcher, "point", lambda self, solution: steps.append(solution.step))
    run = torus.run(neuron(operator="matrix-free"), tmp_path, resume=True, **WAY)
    assert steps[0] == 3 and not run[-1].discrete.system.method.assembled
    np.testing.assert_allclose(run["T"], neuron().follow(**WAY)["T"], rtol=1e-13)


@pytest.mark.parametrize("kind", ["trajectory", "orbit", "algebraic"])
@pytest.mark.parametrize("as_text", [True, False])
def test_a_changed_stage_is_refused(tmp_path, kind, as_text):
    flow = torus.Flow(["x"], ["a + cos(theta) - x"], {"a": 0.3}, forcing={"theta": 1})

    def problem(factor):
        made = {
            "trajectory": lambda: torus.trajectory(flow, [1], T=2),
            "orbit": lambda: torus.orbit(flow, [0]),
            "algebraic": lambda: torus.Problem().add_parameters(a=0.3),
        }[kind]()
        formula = f"y - {factor}*a" if as_text else lambda u: u.y - factor * u.a
        return made.add_variables(y=1).add_zero("line", formula)

    torus.run(problem(2), tmp_path)
    assert torus.load(tmp_path, model=problem(2))[0].differentiate("y")["y", "a"] == pytest.approx(
        2
    )
    with pytest.raises(torus.InputError, match="that made the run.*'line'"):
        torus.load(tmp_path, model=problem(2.01))[0]


def test_an_orbit_that_grazes_has_no_verdict_and_no_phase_response():
    """After its reset to y = h, y rises by 1/4 and falls again, so it touches y = 1 at h = 3/4."""
    flow = torus.Flow(["x", "y"], ["1", "1 - 2*x"], {"h": 0.5})
    events = {"reset": torus.Event("x - 1", +1, {"x": 0, "y": "h"})}
    system = torus.Hybrid(flow, events | {"wall": torus.Event("y - 1", +1, {"y": 0})})
    with pytest.raises(torus.StoppedShort, match="grazes") as stop:
        torus.hybrid_orbit(system, [0, 0.5]).follow("h", 0.9)
    last = stop.value.branch[-1]
    assert last["h"] == pytest.approx(0.75) and last.spectrum().verdict == "not normally hyperbolic"
    with pytest.raises(torus.NumericalError, match="grazes the surface 'wall'"):
        last.phase_response(0.3)


@pytest.mark.slow
def test_a_stored_run_stops_where_it_grazes(tmp_path):
    flow = torus.Flow(["x", "v"], ["v", "-1"], {"h": 0.3})
    problem = torus.trajectory(flow, [0, 1], until="x - h", direction=1)
    with pytest.raises(torus.StoppedShort, match="grazes"):
        torus.run(problem, tmp_path, vary="h", to=0.6)
    run = torus.load(tmp_path)
    assert run.info["cause"] == run[-1].type == "grazing"
    assert run[-1]["h"] == pytest.approx(0.5, abs=1e-8)
    assert run[0].multipliers is run[0].monodromy is None
    time = run[0]["T"] * TAU
    np.testing.assert_allclose(run[0](TAU)[:, 0], time - time**2 / 2, atol=1e-12)
    page = torus.write_report(run).read_text()
    assert 'id="states"' in page and 'id="multipliers"' not in page


def test_a_hybrid_orbit_loses_stability_through_a_complex_pair():
    """The jump turns (y, z) by one radian and scales it by g, against a decay of exp(−T/2)."""
    flow = torus.Flow(["x", "y", "z"], ["1", "-y/2", "-z/2"], {"g": 1.2})
    jump = {"x": 0, "y": "1 + g*(cos(1)*y - sin(1)*z)", "z": "g*(sin(1)*y + cos(1)*z)"}
    system = torus.Hybrid(flow, {"kick": torus.Event("x - 1", +1, jump)})
    branch = torus.hybrid_orbit(system, [0, 0, 0]).follow("g", 2)
    (point,) = branch.of_type("neimark-sacker")
    assert point["g"] == pytest.approx(np.exp(0.5), rel=1e-8)
    assert branch[-1].spectrum().verdict == "repelling"


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpi_one_rank_writes_and_all_read(tmp_path, mpirun, ranks):
    mpirun(ranks, sys.executable, __file__, tmp_path / "run")
    check_neuron(torus.load(tmp_path / "run").at(I=2.0))


if __name__ == "__main__":
    stored = torus.run(neuron(), sys.argv[1], **WAY)
    check_neuron(stored[-1])
    torus.write_report(stored)
