"""Pencils against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from torus_solvers.errors import NumericalError
from torus_solvers.linear import pencil as pencil_module
from torus_solvers.linear.multigrid import Multigrid
from torus_solvers.linear.pencil import Pencil
from torus_solvers.linear.reduced_basis import ReducedBasis
from torus_solvers.linear.shifted import BandedShifts, DenseShifts

DELAYS = (0.3, 1.1)
AMPLE_ROOM = 1e9


def complex_rows(random, count, n):
    return random.normal(size=(count, n)) + 1j * random.normal(size=(count, n))


def random_pencil(random, n):
    """Return a pencil with two delays, and its dense J, M and [J_1, J_2]. None is symmetric."""
    J, M, *delayed = random.uniform(-1, 1, (4, n, n)) * (random.random((4, n, n)) < 0.5) / n
    J -= 8 * np.eye(n)
    M += 2 * np.eye(n)
    terms = list(zip(map(sparse.csr_matrix, delayed), DELAYS, strict=True))
    return Pencil(sparse.csr_matrix(J), sparse.csr_matrix(M), terms), J, M, delayed


def characteristic_matrix(J, M, delayed, z):
    return J + sum(A * np.exp(-z * d) for A, d in zip(delayed, DELAYS, strict=True)) - z * M


def dense_solve(matrix, rows, adjoint):
    return np.linalg.solve(matrix.conj().T if adjoint else matrix, rows.T).T


def diffusion(side):
    """Return J and M of diffusion with a drift, on a square."""
    line = sparse.diags([33.0, -60.0, 27.0], [-1, 0, 1], (side, side))
    return sparse.kronsum(line, line, "csr"), sparse.diags(np.linspace(1, 2, side**2), format="csr")


def test_products_and_sizes():
    random = np.random.default_rng(0)
    pencil, J, M, delayed = random_pencil(random, 6)
    rows = complex_rows(random, 3, 6)
    sizes = random.uniform(1, 2, 6)
    moduli = abs(J) + abs(delayed[0]) + abs(delayed[1])
    assert pencil.jacobian_times(rows) == pytest.approx(rows @ J.T)
    assert pencil.mass_times(rows) == pytest.approx(rows @ M.T)
    assert pencil.term_sizes(sizes) == pytest.approx(moduli @ sizes)
    assert pencil.term_sizes(sizes, with_mass=True) == pytest.approx((moduli + abs(M)) @ sizes)
    assert pencil.mass_diagonal() == pytest.approx(np.diag(M))
    assert pencil.jacobian_trace() == pytest.approx(np.trace(J))


def test_significant_sizes_skip_zero_entries_and_rows_without_terms():
    J = sparse.csr_matrix([[2.0, -8.0, 0.0], [-5.0, 1.0, 7.0], [9.0, 9.0, 9.0]])
    J[1, 2] = 0.0  # It stays a stored entry.
    terms = np.array([4.0, 5.0, 0.0])
    assert Pencil(J).significant_sizes(terms).tolist() == [1.0, 0.5, np.inf]
    heavy = sparse.diags([6.0, 0.0, 1.0])
    assert Pencil(J, heavy).significant_sizes(terms).tolist() == [0.5, 0.5, np.inf]


def test_derived_pencils_keep_what_they_do_not_replace():
    pencil, J, M, delayed = random_pencil(np.random.default_rng(1), 5)
    identity = np.eye(5)
    correction = sparse.diags(np.arange(5.0))
    z = 0.2 + 0.7j
    cases = [
        (pencil.without_delays(), J + sum(delayed) - z * M),
        (pencil.plus(correction), characteristic_matrix(J + correction.toarray(), M, delayed, z)),
        (pencil.with_jacobian(sparse.csr_matrix(J.T)), characteristic_matrix(J.T, M, delayed, z)),
        (Pencil.of_mass(sparse.csr_matrix(M)), -z * M),
        (Pencil(sparse.csr_matrix(J)), J - z * identity),
    ]
    for derived, matrix in cases:
        assert pytest.approx(np.linalg.inv(matrix)) == derived.factor_shifted(z).solve(identity).T


def test_projections():
    random = np.random.default_rng(2)
    pencil, J, M, _ = random_pencil(random, 7)
    modes = np.linalg.qr(random.normal(size=(7, 3)))[0].T
    basis = ReducedBasis((7,), {7: modes})
    assert pencil.projected_jacobian(basis) == pytest.approx(modes @ J @ modes.T)
    assert pencil.projected_mass(basis) == pytest.approx(modes @ M @ modes.T)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    n=st.integers(1, 15),
    growth=st.floats(0, 2),
    frequency=st.floats(-20, 20),
    adjoint=st.booleans(),
)
def test_factors_agree_with_dense_solves(seed, n, growth, frequency, adjoint):
    random = np.random.default_rng(seed)
    pencil, J, M, delayed = random_pencil(random, n)
    rows = complex_rows(random, 2, n)
    z = complex(growth, frequency)
    expected = dense_solve(characteristic_matrix(J, M, delayed, z), rows, adjoint)
    assert pencil.factor_shifted(z).solve(rows, adjoint) == pytest.approx(expected)
    expected = dense_solve(z * M - 0.5 * J, rows, adjoint)
    assert pencil.factor(z, 0.5).solve(rows, adjoint) == pytest.approx(expected)


def test_a_zero_diagonal_is_factored_with_pivoting():
    J = np.array([[0.0, 1.0], [-4e6, 0.0]])
    factors = Pencil(sparse.csr_matrix(J)).factor(0.0, -1.0, rough=True)
    assert pytest.approx(np.linalg.inv(J)) == factors.solve(np.eye(2)).T


def test_rough_factors_leave_about_a_percent():
    J, M = diffusion(20)
    rows = np.random.default_rng(3).uniform(size=(1, 400))
    exact = dense_solve((M - 0.05 * J).toarray(), rows, False)
    rough = Pencil(J, M).factor(1.0, 0.05, rough=True).solve(rows)
    assert 1e-12 < np.linalg.norm(rough - exact) / np.linalg.norm(exact) < 1e-2


@pytest.mark.parametrize("n", [3, 20])
def test_a_shift_at_an_eigenvalue_is_refused(n):
    pencil = Pencil(sparse.diags(np.arange(1.0, n + 1), format="csr"))
    with pytest.raises(NumericalError, match="singular"):
        pencil.factor(2.0, 1.0)
    with pytest.raises(NumericalError, match="singular"):
        pencil.factor_shifted(2.0)
    with pytest.raises(NumericalError, match="singular"):
        pencil.rough_solver(np.array([2.0 + 0j, 5j]), [], 0.0, AMPLE_ROOM, "orbit")


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(("n", "kind"), [(1, DenseShifts), (12, DenseShifts), (13, BandedShifts)])
def test_rough_solvers_are_exact_where_each_shift_has_its_factors(n, kind, adjoint):
    random = np.random.default_rng(n)
    pencil, J, M, delayed = random_pencil(random, n)
    shifts = 0.01 + 1j * np.arange(6.0)
    delay_factors = [np.exp(-shifts * delay) for delay in DELAYS]
    solver = pencil.rough_solver(shifts, delay_factors, 0.01, AMPLE_ROOM, "orbit")
    assert isinstance(solver, kind)
    assert pencil.solves_densely("orbit") == (kind is DenseShifts)
    rows = complex_rows(random, 6, n)
    for z, b, x in zip(shifts, rows, solver.solve(rows.copy(), adjoint), strict=True):
        assert x == pytest.approx(dense_solve(characteristic_matrix(J, M, delayed, z), b, adjoint))


@pytest.mark.parametrize("adjoint", [False, True])
def test_without_room_shifts_share_the_factors_of_a_neighbour(adjoint):
    J, M = diffusion(8)
    shifts = 0.01 + 1j * np.arange(40.0)
    solver = Pencil(J, M).rough_solver(shifts, [], 0.01, 1.0, "lu")
    b = complex_rows(np.random.default_rng(4), 1, 64)[0]
    exact = np.array([dense_solve((J - z * M).toarray(), b, adjoint) for z in shifts])
    solutions = solver.solve(np.tile(b, (40, 1)), adjoint)
    errors = np.linalg.norm(solutions[:, None] - exact, axis=2) / np.linalg.norm(exact, axis=1)
    # Each is the exact solution for some shift, which is less than twice as far from the origin.
    assert errors.min(axis=1).max() < 1e-12
    used, wanted = errors.argmin(axis=1), np.arange(40)
    assert len(set(used)) < 10
    assert (used <= 2 * wanted + 1).all() and (wanted <= 2 * used + 1).all()


@pytest.mark.parametrize("adjoint", [False, True])
def test_multigrid_roughly_solves_two_coupled_fields(adjoint):
    field, mass = diffusion(24)
    coupling = sparse.identity(576)
    J = sparse.bmat([[field, coupling], [-coupling, 2 * field]], "csr")
    M = sparse.block_diag([mass, mass], "csr")
    shifts = 0.01 + 1j * np.array([0.0, 3.0, 50.0])
    solver = Pencil(J, M, block_sizes=(576, 576)).rough_solver(shifts, [], 0.01, AMPLE_ROOM, "amg")
    rows = complex_rows(np.random.default_rng(5), 3, 1152)
    for z, b, x in zip(shifts, rows, solver.solve(rows.copy(), adjoint), strict=True):
        exact = dense_solve((J - z * M).toarray(), b, adjoint)
        assert 1e-12 < np.linalg.norm(x - exact) / np.linalg.norm(exact) < 0.4


@pytest.mark.parametrize(
    ("side", "preconditioner", "kind"),
    [(2, "amg", Multigrid), (5, "orbit", Multigrid), (5, "lu", BandedShifts)],
)
def test_the_preconditioner_overrides_the_choice_by_size(monkeypatch, side, preconditioner, kind):
    monkeypatch.setattr(pencil_module, "FEWEST_FOR_MULTIGRID", 25)
    pencil = Pencil(*diffusion(side))
    assert not pencil.solves_densely(preconditioner)
    assert isinstance(pencil.rough_solver(np.array([1j]), [], 0, AMPLE_ROOM, preconditioner), kind)


@pytest.mark.parametrize(("side", "preconditioner"), [(2, "orbit"), (4, "lu"), (4, "amg")])
def test_a_rank_may_have_no_shifts(side, preconditioner):
    pencil = Pencil(*diffusion(side))
    solver = pencil.rough_solver(np.zeros(0, complex), [], 0.01, AMPLE_ROOM, preconditioner)
    assert solver.solve(np.zeros((0, side**2), complex), False).shape == (0, side**2)
