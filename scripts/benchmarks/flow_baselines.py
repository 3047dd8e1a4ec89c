"""The van der Pol cases without torus. Each runs at the loosest setting that meets the accuracy."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.timing import fastest
from scipy.integrate import solve_bvp, solve_ivp

Array = Any
RHO = (np.sqrt(5) - 1) / 2
ACCURACY = 1e-9


def cheapest(
    solve: Callable[[Any], float], settings: Iterable[Any], exact: float
) -> dict[str, Any]:
    for setting in settings:
        if abs(solve(setting) / exact - 1) < ACCURACY:
            seconds, value = fastest(lambda: solve(setting), 3)  # noqa: B023
            return {"seconds": seconds, "value": value, "setting": setting}
    raise SystemExit("The baseline reaches the accuracy at none of its settings.")


def _shoot(u: Array, omega: float, a: float, tolerance: float) -> Array:
    """The states after one period, and their derivatives by x₀, v₀ and ω. Shape (2, 4, N)."""
    period = 2 * np.pi / omega

    def field(tau: float, flat: Array) -> Array:
        x, v = flat.reshape(2, 4, -1)
        damping = 0.11 * (1 - x[0] ** 2)
        rates = np.array([v, damping * v - (1 + 0.22 * x[0] * v[0]) * x])
        rates[1, 0] = damping * v[0] - x[0] + a * np.cos(2 * np.pi * tau)
        rates[:, 3] -= rates[:, 0] / omega
        return period * rates.ravel()

    start = np.zeros((2, 4, u.shape[1]))
    start[:, 0], start[0, 1], start[1, 2] = u, 1.0, 1.0
    path = solve_ivp(field, (0, 1), start.ravel(), "DOP853", rtol=tolerance, atol=tolerance)
    return path.y[:, -1].reshape(start.shape)


def _fourier_branch(setting: tuple[int, float]) -> float:
    """ω at a = 1, by way of a = 0 and 0.5, with a secant predictor."""
    points, tolerance = setting
    waves, unit = np.fft.fftfreq(points, 1 / points)[:, None], np.fft.fft(np.eye(points), axis=0)
    shift = np.fft.ifft(np.exp(2j * np.pi * RHO * waves) * unit, axis=0).real
    phi = 2 * np.pi * np.arange(points) / points
    phase = np.concatenate([np.sin(phi), np.cos(phi), [0.0]])
    found = [np.concatenate([2 * np.cos(phi), -2 * np.sin(phi), [1.617]])]
    for a in (0.0, 0.5, 1.0):
        unknown = 2 * found[-1] - found[-2] if len(found) > 2 else found[-1].copy()
        for _ in range(10):
            u = unknown[:-1].reshape(2, points)
            end = _shoot(u, unknown[-1], a, tolerance)
            rows = [
                [*(np.diag(end[i, 1 + j]) - (i == j) * shift for j in range(2)), end[i, 3, :, None]]
                for i in range(2)
            ]
            residual = np.append(end[:, 0] - u @ shift.T, 0.0)
            change = np.linalg.solve(np.vstack([np.block(rows), phase]), residual)
            unknown -= change
            if np.abs(change).max() < 1e-5:
                break
        found.append(unknown)
    return float(found[-1][-1])


def fourier_shooting(exact: float) -> dict[str, Any]:
    settings = [(points, tol) for points in (15, 21, 27, 33, 45) for tol in (1e-8, 1e-9, 1e-10)]
    return cheapest(_fourier_branch, settings, exact)


def _bvp_branch(tolerance: float) -> float:
    """T at mu = 5, by way of the job's start and mark."""
    tau = np.linspace(0, 1, 40)
    y, period = np.array([2 * np.cos(2 * np.pi * tau), -2 * np.sin(2 * np.pi * tau)]), [6.28]
    for mu in (0.1, 1.0, 2.0, 3.0, 4.0, 5.0):

        def field(_: Array, y: Array, T: Array, mu: float = mu) -> Array:
            return T[0] * np.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])

        def jacobian(tau: Array, y: Array, T: Array, mu: float = mu) -> tuple[Array, Array]:
            lower = [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]
            by_state = np.array([[0 * tau, 0 * tau + 1], lower])
            return T[0] * by_state, field(tau, y, np.ones(1))[:, None]

        found = solve_bvp(
            field,
            lambda start, end, _: np.append(start - end, start[1]),
            tau,
            y,
            period,
            fun_jac=jacobian,
            tol=tolerance if mu in (0.1, 1.0, 5.0) else 1e-2,
            max_nodes=100_000,
        )
        # It never removes nodes, so the mesh is thinned for the next step.
        tau = np.interp(np.linspace(0, 1, 100), np.linspace(0, 1, len(found.x)), found.x)
        y, period = found.sol(tau), found.p
    return float(period[0])


def scipy_bvp(exact: float) -> dict[str, Any]:
    return cheapest(_bvp_branch, (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8), exact)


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
AUTO_CONSTANTS = """NDIM=2, IPS=2, IRS=0, ILP=0, ICP=[1,11], NTST={}, NCOL=4, IAD=1, ISP=1, ISW=1
NBC=0, NINT=0, NMX=500, NPR=500, IID=0, ITMX=12, ITNW=8, NWTN=3, JAC=1, NPAR=14
EPSL=1e-9, EPSU=1e-9, EPSS=1e-9, DS=0.2, DSMIN=1e-4, DSMAX=1.0, IADS=1
UZR={{1: 1.0}}, UZSTOP={{1: 5.0}}
"""


def auto_07p(exact: float) -> dict[str, Any]:
    """The time of AUTO's compiled program, without the time to compile it."""
    objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
    if not objects or not shutil.which("gfortran"):
        return {"missing": "apt-get install auto-07p gfortran"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.f90").write_text(AUTO_EQUATIONS)
        compile_it = ["gfortran", "-O2", "-fopenmp", "model.f90", *map(str, objects), "-o", "model"]
        subprocess.run(compile_it, cwd=folder, check=True)

        def branch(intervals: int) -> float:
            (folder / "fort.2").write_text(AUTO_CONSTANTS.format(intervals))
            subprocess.run([folder / "model"], cwd=folder, check=True, capture_output=True)
            return float((folder / "fort.7").read_text().split()[-1])

        return cheapest(branch, (30, 40, 50, 60, 80, 100, 150), exact)
