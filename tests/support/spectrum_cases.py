"""Solutions that the tests of spectra and phases share, and direct integration to judge them by."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from torus_solvers.linear.engines.choice import choose_engine

import torus
from torus.jobs.building import build_job_problem
from torus.jobs.reading import read_job

# For each example, the parameter that is varied and its last value.
ENDS = {
    "golden-curve": ("r2", -0.16),
    "paper-table": ("r2", -0.16),
    "dissipative-standard-map": ("eps", 0.5),
    "saddle-curve": ("eps", 0.4),
    "forced-map": ("eps", 0.1),
    "standard-map": ("K", 0.5),
    "delayed-logistic": ("r", 2.06),
    "van-der-pol-orbit": ("mu", 1.0),
    "forced-van-der-pol": ("a", 0.5),
    "two-tone-duffing": ("f", 0.25),
    "coupled-van-der-pol": ("alpha", 0.1),
}
CIRCLE = ["cos(2*pi*phi)", "sin(2*pi*phi)"]


@cache
def solved(name, to=None, *settings, engine="scipy", comm=None):
    """Return the last point of an example's branch, followed to `to` or to its entry in ENDS.

    `settings` override job keys. `comm` is a function that gives a communicator, since that itself
    cannot be a key of the cache.
    """
    vary, end = ENDS[name]
    problem = build_job_problem(
        read_job(name, list(settings)), choose_engine(engine, comm and comm())
    )
    return problem.follow(vary, end if to is None else to)[-1]


def skew_product(extra, **parameters):
    """Solve for the golden rotation of a circle, with further states that follow `extra`."""
    state = ["x", *"yzw"[: len(extra)]]
    model = torus.Map(state, ["x + golden", *extra], parameters, angles={"x": 1})
    return torus.curve(model, ["phi"] + ["0"] * len(extra), rho="golden", engine="scipy").solve()


def linearized(solution, x, angles=None):
    """Return the right-hand side and its derivative by the states, at points (K, n)."""
    model = solution.model
    inputs = np.ascontiguousarray(x if angles is None else np.column_stack([x, *angles]))
    p = np.array(list(model.parameters.values()))
    value, slope, _ = model.rhs.linearize(inputs, p, np.zeros(0, np.int64))
    return value, slope[..., : x.shape[1]]


def iterated(solution, x, count):
    """Return points (K, n) after so many iterates of an unforced map."""
    for _ in range(count):
        x = linearized(solution, x)[0]
    return x


def integrated(solution, x, times, push=lambda t, x: 0.0, tolerance=1e-11):
    """Return the trajectory of a flow with at most one forcing angle, which is 2πt/T."""
    model, rate = solution.model, 2 * np.pi / solution["T"]
    p = np.array(list(model.parameters.values()))

    def slope(t, x):
        inputs = np.append(x, [rate * t] * len(model.forcing))[None]
        return model.rhs.value(inputs, p)[0] + push(t, x)

    span = (times[0], times[-1])
    return solve_ivp(slope, span, x, "DOP853", times, rtol=tolerance, atol=tolerance).y.T


def monodromy(solution, x):
    """Return the derivative of an autonomous flow over the time T, by the variational equation."""
    n = len(x)

    def slope(t, y):
        value, jacobian = linearized(solution, y[None, :n])
        return np.append(value, jacobian[0] @ y[n:].reshape(n, n))

    start = np.append(x, np.eye(n))
    end = solve_ivp(slope, (0, solution["T"]), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return end[n:].reshape(n, n)
