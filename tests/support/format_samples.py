"""What is known of the runs in data/format-1 and data/format-2.

Each run was written once, by the first version that could store it, and is never written again.
In format-1, answers.json holds what that version gave for `answers`, and for the rest of an
interrupted run. The runs in format-2 have closed forms, and each has its job in its run.json.
"""

from functools import partial

import numpy as np
from scipy.special import ellipk, lambertw

import torus

ANGLES = np.array([0.0, 0.3, 0.85])


def cycle(**options):
    flow = torus.Flow(["x", "v"], ["v", "mu*(1 - x^2)*v - k*x"], {"mu": 0.7, "k": 1.0})
    guess = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)"]
    return torus.orbit(flow, guess, T=6.3, engine="scipy", **options)


def held_amplitude():
    """With a followed monitor, so that the order of the slopes differs from that of the values."""
    problem = cycle(tolerance=1e-6).add_average("square", "x^2")
    problem.add_monitor("amplitude", "sqrt(square)").add_variables(half=3)
    return problem.add_zero("halved", "2*half - T").fix(amplitude=1.43).free("mu")


def circle():
    problem = torus.Problem(engine="scipy", tolerance=1e-11).add_variables(x=1).add_parameters(a=0)
    return problem.add_zero("circle", "x^2 + a^2 - 1").add_monitor("area", "x*a")


def neuron():
    flow = torus.Flow(["x"], ["I - x"], {"I": 1.5})
    system = torus.Hybrid(flow, {"spike": torus.Event("x - 1", +1, {"x": 0})})
    return torus.hybrid_orbit(system, [0.3], engine="scipy")


def bouncing():
    flow = torus.Flow(
        ["x", "v"], ["v", "-x - v/5 + a*cos(theta)"], {"a": 1.0}, forcing={"theta": 2}
    )
    system = torus.Hybrid(flow, {"impact": torus.Event("x", -1, {"v": "-r*v"})}, {"r": 0.8})
    return torus.hybrid_orbit(system, [0.5, 0], engine="scipy").add_average("square", "x^2")


# Name: the problem, and the arguments of torus.run.
PROBLEMS = {
    "fixed-mesh": (lambda: cycle(intervals=np.linspace(0, 1, 13) ** 1.2, degree=5), {}),
    "added-stages": (held_amplitude, {"vary": "amplitude", "to": 1.45, "folds": ["half"]}),
    "algebraic": (circle, {"vary": "a", "to": 0.8, "marks": [0.6], "max_step": 0.2}),
    "hybrid-orbit": (bouncing, {"vary": "r", "to": 0.7, "marks": [0.75]}),
    "hybrid-values": (neuron, {}),
}


def answers(point):
    """What a user can ask of a stored point."""
    found = {"row": point.row, "warnings": point.warnings, "newton": point.newton_residuals}
    table = point.sensitivities.table
    found["eta"] = {of: point.sensitivities.eta(of) for of in table}
    if "mesh.intervals" in point.row and "error.lyapunov" not in point.row:
        return found
    again = point.differentiate(list(table))
    found["again"] = {of: again.eta(of) for of in table}
    if "error.lyapunov" in point.row:
        angles = [ANGLES] * sum(name in point.row for name in ("rho", "T"))
        found["states"] = point(*angles).tolist()
        found["adjoints"] = {of: point.adjoint(of, *angles).tolist() for of in table}
        found["spectrum"] = point.spectrum().summary()
    return found


def close(found, wanted, tolerance=1e-8):
    np.testing.assert_allclose(found, wanted, tolerance, tolerance)


def at_rest(point):
    """Two oscillators, of the frequencies 1 and w, which grow at the rates m and −k."""
    m, k, w = point["m", "k", "w"]
    close(point(), 0)
    close(np.sort_complex(point.eigenvalues), [-k - 1j * w, -k + 1j * w, m - 1j, m + 1j])
    if point.type == "hopf":
        assert abs(m) < 1e-9 and point.criticality == "supercritical"


def first_oscillating(point):
    m, k, w = point["m", "k", "w"]
    x, y, u, v = point(ANGLES).T
    close((x + 1j * y) / (x[0] + 1j * y[0]), np.exp(2j * np.pi * ANGLES), 1e-6)
    close([x**2 + y**2 - m, u, v], 0, 1e-6)
    close(point["T"], 2 * np.pi / (1 + m), 1e-6)
    if "locus.rho" in point:
        close(point["m", "d(m)/d(k)", "locus.rho"], [k, 1, w / (1 + m)], 1e-6)
    else:
        close(point["d(T)/d(m)"], -2 * np.pi / (1 + m) ** 2, 1e-6)
    if point.type == "neimark-sacker":
        assert abs(m - k) < 1e-6 and point.criticality == "supercritical"


def both_oscillating(point):
    m, k, w = point["m", "k", "w"]
    x, y, u, v = point(ANGLES, ANGLES[::-1]).T
    close([x**2 + y**2 - m, u**2 + v**2 - (m - k)], 0, 1e-4)
    close(point["rho", "d(rho)/d(w)", "T"], np.array([w, 1, 2 * np.pi]) / (1 + m), 1e-4)


def brusselator_hopf(point):
    A = point["A"]
    close(point(), [A, (1 + A**2) / A])
    close(point["B", "d(B)/d(A)", "locus.frequency"], [1 + A**2, 2 * A, A], 1e-7)


def cusp(point):
    """x' = a + m x − x³."""
    (x,), (a, m) = point(), point["a", "m"]
    close([a + m * x - x**3, point.eigenvalues[0]], [0, m - 3 * x**2])
    if point.type == "branch-point":
        close([m, x], 0)


def pitchfork(point):
    close([*point(), point["d(x2)/d(m)"]], [np.sqrt(point["m"]), 1])


def cusp_fold(point):
    x = -np.sqrt(point["m"] / 3)
    close([*point(), *point["a", "d(a)/d(m)"]], [x, -2 * x**3, -x], 1e-7)


def henon_cycle(point):
    a, b = point["a", "b"]
    x = np.roots([a**2, -a * (1 - b), (1 - b) ** 2 - a])
    close(np.sort(point.cycle[:, 0]), np.sort(x))
    close(point.cycle[::-1, 1], b * point.cycle[:, 0])
    close(point["mean", "d(mean)/d(b)"], [(1 - b) / (2 * a), -1 / (2 * a)])


def henon_doubling(point):
    b = point["b"]
    close(point["a", "d(a)/d(b)"], [0.75 * (1 - b) ** 2, -1.5 * (1 - b)], 1e-7)
    close(point(), np.array([1, b]) * 2 / (3 * (1 - b)))


def circle_map(point):
    """At an edge of the tongue 1/2, the second iterate has a fixed point of slope 1."""
    a, K = point["a", "K"]

    def image(x):
        return x + a + K / (2 * np.pi) * np.sin(2 * np.pi * x)

    phi = np.array([0, 0.5]) if point["rho"] == 0.5 else ANGLES
    close(np.sin(np.pi * (image(point(phi)) - point(phi + point["rho"]))), 0, 1e-7)
    assert (point["rho"] == 0.5) == (point.type == "tongue" or "d(a)/d(K)" in point)
    if point["rho"] == 0.5:
        close(np.prod(1 + K * np.cos(2 * np.pi * point(phi))), 1)


def phasors(point, frequencies):
    """exp(iθ) of each forcing angle (K, tones), with the states there (K, n)."""
    angles = [np.roll(ANGLES, i) for i in range(len(frequencies))]
    turns = np.outer(angles[-1], frequencies) / frequencies[0]
    turns[:, 1:] += np.reshape(angles[:-1], (-1, len(ANGLES))).T
    return np.exp(2j * np.pi * turns), point(*angles)


def chain(point, others=(), tolerance=1e-8):
    """M u' = g Σ cos θ − k K u."""
    M = np.array([[2, 0.5, 0], [0.5, 1, 0.25], [0, 0.25, 1.5]])
    K = np.array([[2, -1, 0], [-0.5, 2, -1], [0, -0.5, 2]])
    frequencies, k = [point["w"], *others], point["k"]
    inverses = np.linalg.inv([1j * w * M + k * K for w in frequencies])
    amplitudes = inverses @ [1, 0, -0.5]
    slopes = -np.einsum("tij,tj->ti", inverses @ K, amplitudes)
    waves, states = phasors(point, frequencies)
    close(states, (waves @ amplitudes).real, tolerance)
    wanted = np.vdot(amplitudes, amplitudes).real / 2, np.vdot(amplitudes, slopes).real
    close(point["square", "d(square)/d(k)"], wanted, tolerance)
    close(point["lyapunov.1"], np.linalg.eigvals(-k * np.linalg.solve(M, K)).real.max(), 1e-5)


def three_tones(point):
    frequencies, k = np.sqrt([1, 2, 5]), point["k"]
    amplitudes = np.array([1, 1 / 2, 1 / 3]) / (k + 1j * frequencies)
    waves, states = phasors(point, frequencies)
    close(states[:, 0], (waves @ amplitudes).real)
    close(point["d(x2)/d(k)"], -k * np.sum(abs(amplitudes) ** 2 / (k**2 + frequencies**2)))
    close(point["rho.1", "rho.2", "lyapunov.1"], [*frequencies[1:], -k], 1e-6)


def delayed(point):
    """x' = cos 1.5t − x − k x(t − d)."""
    k, d = point["k", "d"]
    feedback = k * np.exp(-1.5j * d)
    amplitude = 1 / (1.5j + 1 + feedback)
    close(point(ANGLES)[:, 0], (amplitude * np.exp(2j * np.pi * ANGLES)).real)
    close(point["d(x2)/d(d)"], abs(amplitude) ** 2 * (1.5j * feedback * amplitude).real)
    close(point["lyapunov.1"], lambertw(-k * d * np.exp(d)).real / d - 1, 1e-5)


def free_duffing(point):
    def period(H):
        square = np.sqrt(1 + 4 * H) - 1
        return 4 * ellipk(square / (2 + 2 * square)) / np.sqrt(1 + square)

    H, (x, v) = point["H"], point(ANGLES).T
    close(v**2 / 2 + x**2 / 2 + x**4 / 4, H, 1e-6)
    close(point["T", "d(T)/d(H)"], [period(H), (period(H + 1e-4) - period(H - 1e-4)) / 2e-4], 1e-6)
    assert point.stability == "elliptic"


def twist(point):
    """A turn by w + s r², with the ρ of r = 1 at s = 1/2."""
    square = 0.5 / point["s"]
    close((point(ANGLES) ** 2).sum(axis=1), square)
    close(point["rho", "d(R)/d(s)"], [2.4 / (2 * np.pi), -square / point["s"]])


def relaxation(point):
    """x' = a − x, from 1/2 to 1."""
    close(point["T", "d(T)/d(a)"], [np.log(1.5), 1 / 1.5 - 1])
    close(point(ANGLES)[:, 0], 2 - 1.5 * np.exp(-point["T"] * ANGLES))


# Name: the check of each point, and the types of the points that are stored when the run has ended.
CLOSED_FORMS = {
    "equilibria": (at_rest, "start hopf end"),
    "hopf-orbits": (first_oscillating, "start neimark-sacker end"),
    "born-torus": (both_oscillating, "start"),
    "branch-point": (cusp, "start branch-point end"),
    "other-branch": (pitchfork, "start end"),
    "two-cycle": (henon_cycle, "start end"),
    "tongue": (circle_map, "start tongue tongue end"),
    "fold-locus": (cusp_fold, "start end"),
    "hopf-locus": (brusselator_hopf, "start end"),
    "doubling-locus": (henon_doubling, "start end"),
    "neimark-sacker-locus": (first_oscillating, "start end"),
    "tongue-locus": (circle_map, "start end"),
    "vector-orbit": (chain, "end start end"),
    "vector-torus": (partial(chain, others=[np.sqrt(2)]), "start end"),
    "vector-collocation": (partial(chain, tolerance=1e-7), "start"),
    "three-angles": (three_tones, "start"),
    "delay": (delayed, "end start end"),
    "stopped-way": (cusp, "start end"),
    "energy-family": (free_duffing, "start end"),
    "twist-family": (twist, "start end"),
    "trajectory": (relaxation, "start"),
}
# Name: a column, and its value in the last row after a resume.
UNFINISHED = {
    "two-cycle": ("a", 0.6),
    "neimark-sacker-locus": ("k", 0.4),
    "vector-orbit": ("w", 2),
    "vector-torus": ("k", 1.2),
    "delay": ("d", 1.2),
    "stopped-way": ("a", 0.1),
    "energy-family": ("T", 4.5),
}
