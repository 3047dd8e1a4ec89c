"""Two van der Pol examples without torus, each at the loosest setting that meets the accuracy.

The torus of x'' − c(1 − x²)x' + x = a cos ωt is followed to a = 1, by shooting from a Fourier grid.
The orbit of x'' − μ(1 − x²)x' + x = 0 is followed to μ = 5, by SciPy's solve_bvp and by AUTO-07p.
Time τ is in periods.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.timing import fastest
from scipy.integrate import solve_bvp, solve_ivp

Array = np.ndarray

# The golden mean, which is the torus's rotation number.
RHO = (np.sqrt(5) - 1) / 2
# The c of the example forced-van-der-pol.
DAMPING = 0.11
# The relative error that the benchmark asks of torus too.
ACCURACY = 1e-9
# Convergence is quadratic, so a Newton step this small leaves an error of about its square.
LAST_STEP = 1e-5
# A setting that is too coarse to converge is given up after so many Newton steps.
MOST_NEWTON_STEPS = 10
# The values of μ at which solve_bvp solves. Each starts from the one before.
MU_STEPS = (0.1, 1.0, 2.0, 3.0, 4.0, 5.0)
# The job's start, mark and end. Only these need the accuracy.
MU_RESULTS = (0.1, 1.0, 5.0)
# The tolerance at the other values, which only lead the way.
ROUGH_TOLERANCE = 1e-2
# The tolerances that solve_bvp tries, from the loosest.
BVP_TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8)
# The sizes of the grid that shooting tries, and with each the integrator's tolerances.
SHOOTING_POINTS = (15, 21, 27, 33, 45)
SHOOTING_TOLERANCES = (1e-8, 1e-9, 1e-10)


def time_cheapest(
    solve: Callable[[Any], float], settings: Iterable[Any], exact: float
) -> dict[str, Any]:
    """Time `solve` at the first of the settings at which it reaches the accuracy."""
    for setting in settings:
        if abs(solve(setting) / exact - 1) < ACCURACY:
            seconds, value = fastest(partial(solve, setting), 3)
            return {"seconds": seconds, "value": value, "setting": setting}
    raise SystemExit("The baseline reaches the accuracy at none of its settings.")


def _shoot(states: Array, omega: float, a: float, tolerance: float) -> Array:
    """Integrate the states (2, K) over one period of the forcing, with the variational equations.

    Returns (2, 4, K): for x and v, the value and then its derivatives by x₀, v₀ and ω.
    """
    period = 2 * np.pi / omega

    def field(tau: float, flat: Array) -> Array:
        x, v = flat.reshape(2, 4, -1)
        gain = DAMPING * (1 - x[0] ** 2)
        rates = np.array([v, gain * v - (1 + 2 * DAMPING * x[0] * v[0]) * x])
        # The line above is right for the derivatives. The state itself has the nonlinear equation.
        rates[1, 0] = gain * v[0] - x[0] + a * np.cos(2 * np.pi * tau)
        # ω enters through the period alone.
        rates[:, 3] -= rates[:, 0] / omega
        return period * rates.ravel()

    start = np.zeros((2, 4, states.shape[1]))
    start[:, 0] = states
    start[0, 1] = 1.0
    start[1, 2] = 1.0
    path = solve_ivp(field, (0, 1), start.ravel(), "DOP853", rtol=tolerance, atol=tolerance)
    return path.y[:, -1].reshape(start.shape)


def _shift_matrix(points: int) -> Array:
    """Return the matrix that shifts the trigonometric interpolant of so many values by ρ."""
    wave_numbers = np.fft.fftfreq(points, 1 / points)[:, None]
    transform = np.fft.fft(np.eye(points), axis=0)
    return np.fft.ifft(np.exp(2j * np.pi * RHO * wave_numbers) * transform, axis=0).real


def _shooting_jacobian(end: Array, shift: Array, phase_row: Array) -> Array:
    """Return the Jacobian by (all x, all v, ω), from the result of `_shoot`."""
    x, v = end
    blocks = [
        [np.diag(x[1]) - shift, np.diag(x[2]), x[3, :, None]],
        [np.diag(v[1]), np.diag(v[2]) - shift, v[3, :, None]],
    ]
    return np.vstack([np.block(blocks), phase_row])


def _fourier_branch(setting: tuple[int, float]) -> float:
    """Return ω at a = 1, by way of a = 0 and 0.5, on so many points and at this tolerance."""
    points, tolerance = setting
    shift = _shift_matrix(points)
    angles = 2 * np.pi * np.arange(points) / points
    phase_row = np.concatenate([np.sin(angles), np.cos(angles), [0.0]])
    guess = np.concatenate([2 * np.cos(angles), -2 * np.sin(angles), [1.617]])
    solutions = []
    for a in (0.0, 0.5, 1.0):
        if len(solutions) >= 2:
            guess = 2 * solutions[-1] - solutions[-2]
        elif solutions:
            guess = solutions[-1]
        unknowns = guess.copy()
        for _ in range(MOST_NEWTON_STEPS):
            states = unknowns[:-1].reshape(2, points)
            end = _shoot(states, unknowns[-1], a, tolerance)
            residual = np.append(end[:, 0] - states @ shift.T, 0.0)
            change = np.linalg.solve(_shooting_jacobian(end, shift, phase_row), residual)
            unknowns -= change
            if np.abs(change).max() < LAST_STEP:
                break
        solutions.append(unknowns)
    return float(solutions[-1][-1])


def fourier_shooting(exact: float) -> dict[str, Any]:
    """Time the branch of tori by shooting. `exact` is ω at its end."""
    settings = [
        (points, tolerance) for points in SHOOTING_POINTS for tolerance in SHOOTING_TOLERANCES
    ]
    return time_cheapest(_fourier_branch, settings, exact)


def _orbit_field(mu: float, tau: Array, y: Array, T: Array) -> Array:
    return T[0] * np.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def _orbit_jacobians(mu: float, tau: Array, y: Array, T: Array) -> tuple[Array, Array]:
    """Return the derivatives of `_orbit_field` by y and by T, as solve_bvp takes them."""
    first_row = [np.zeros_like(tau), np.ones_like(tau)]
    second_row = [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]
    by_state = T[0] * np.array([first_row, second_row])
    by_period = _orbit_field(mu, tau, y, np.ones(1))[:, None]
    return by_state, by_period


def _orbit_conditions(start: Array, end: Array, T: Array) -> Array:
    """Return the residuals of periodicity, and of the phase condition v(0) = 0."""
    return np.append(start - end, start[1])


def _bvp_branch(tolerance: float) -> float:
    """Return T at μ = 5, by way of the job's start and mark."""
    tau = np.linspace(0, 1, 40)
    y = np.array([2 * np.cos(2 * np.pi * tau), -2 * np.sin(2 * np.pi * tau)])
    period = [6.28]
    for mu in MU_STEPS:
        orbit = solve_bvp(
            partial(_orbit_field, mu),
            _orbit_conditions,
            tau,
            y,
            period,
            fun_jac=partial(_orbit_jacobians, mu),
            tol=tolerance if mu in MU_RESULTS else ROUGH_TOLERANCE,
            max_nodes=100_000,
        )
        # solve_bvp never removes nodes, so the mesh is thinned for the next step.
        tau = np.interp(np.linspace(0, 1, 100), np.linspace(0, 1, len(orbit.x)), orbit.x)
        y = orbit.sol(tau)
        period = orbit.p
    return float(period[0])


def scipy_bvp(exact: float) -> dict[str, Any]:
    """Time the branch of orbits by solve_bvp. `exact` is T at its end."""
    return time_cheapest(_bvp_branch, BVP_TOLERANCES, exact)


AUTO_EQUATIONS = """
subroutine func(n, u, icp, par, ijac, f, dfdu, dfdp)
  integer :: n, icp(*), ijac
  double precision :: u(n), par(*), f(n), dfdu(n, n), dfdp(n, *)
  f = [u(2), par(1)*(1 - u(1)**2)*u(2) - u(1)]
  if (ijac == 0) return
  dfdu(:, 1) = [0d0, -2*par(1)*u(1)*u(2) - 1]
  dfdu(:, 2) = [1d0, par(1)*(1 - u(1)**2)]
  if (ijac == 2) dfdp(:, 1) = [0d0, (1 - u(1)**2)*u(2)]
end
subroutine stpnt(n, u, par, t)
  integer :: n
  double precision :: u(n), par(*), t
  par(1) = 0.1d0
  par(11) = 6.28d0
  u = [2*cos(8*atan(1d0)*t), -2*sin(8*atan(1d0)*t)]
end
""" + "".join(f"subroutine {unused}\nend\n" for unused in ("bcnd", "icnd", "fopt", "pvls"))
# The numbers of mesh intervals that AUTO tries, from the fewest.
AUTO_INTERVALS = (30, 40, 50, 60, 80, 100, 150)
AUTO_CONSTANTS = """NDIM=2, IPS=2, IRS=0, ILP=0, ICP=[1,11], NTST={}, NCOL=4, IAD=1, ISP=1, ISW=1
NBC=0, NINT=0, NMX=500, NPR=500, IID=0, ITMX=12, ITNW=8, NWTN=3, JAC=1, NPAR=14
EPSL=1e-9, EPSU=1e-9, EPSS=1e-9, DS=0.2, DSMIN=1e-4, DSMAX=1.0, IADS=1
UZR={{1: 1.0}}, UZSTOP={{1: 5.0}}
"""


def auto_07p(exact: float) -> dict[str, Any]:
    """Time the branch of orbits by AUTO's compiled program, without the time to compile it."""
    library = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib")
    objects = sorted(library.glob("*.o"))
    if not objects or not shutil.which("gfortran"):
        return {"missing": "apt-get install auto-07p gfortran"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.f90").write_text(AUTO_EQUATIONS)
        compiler = ["gfortran", "-O2", "-fopenmp", "model.f90", *map(str, objects), "-o", "model"]
        subprocess.run(compiler, cwd=folder, check=True)

        def branch(intervals: int) -> float:
            # AUTO reads its constants from fort.2. Its diagram, fort.7, ends with the last period.
            (folder / "fort.2").write_text(AUTO_CONSTANTS.format(intervals))
            subprocess.run([folder / "model"], cwd=folder, check=True, capture_output=True)
            return float((folder / "fort.7").read_text().split()[-1])

        return time_cheapest(branch, AUTO_INTERVALS, exact)
