"""The eigenvalues of pencils and their errors, against closed forms and dense solves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from torus_solvers.eigen import rightmost
from torus_solvers.eigen.dense_pencil import dense_eigenvalues
from torus_solvers.eigen.eigenvalues import polished
from torus_solvers.eigen.exclusion import CayleySweeps
from torus_solvers.eigen.slowest import slowest_rates
from torus_solvers.errors import NumericalError
from torus_solvers.linear.pencil import Pencil


def balanced(J, M=None):
    pencil = Pencil(sparse.csr_matrix(J), None if M is None else sparse.csr_matrix(M))
    return pencil.balanced(pencil.balancing())


def line(n, skew=0.0):
    """Return a tridiagonal Toeplitz matrix and its eigenvalues, largest first."""
    matrix = sparse.diags([1 + skew, -2.0, 1 - skew], [-1, 0, 1], (n, n))
    return matrix, 2 * np.sqrt(1 - skew**2) * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) - 2


def light_chain(n, damping):
    """Return the Jacobian of n masses with these dampings (n,) to the ground."""
    return sparse.bmat([[None, sparse.identity(n)], [line(n)[0], -sparse.diags(damping)]])


@pytest.fixture
def without_fallback(monkeypatch):
    monkeypatch.setattr(rightmost, "MOST_FALLBACK_SIZE", rightmost.MOST_DENSE_SIZE)


@settings(max_examples=20)
@given(st.integers(2, 30), st.integers(-9, 9), st.integers(0, 99))
def test_units_change_no_eigenvalue_and_the_errors_hold(n, power, seed):
    random = np.random.default_rng(seed)
    exact = -np.sort(random.uniform(-1, 3, n))
    rotation = np.linalg.qr(random.standard_normal((n, n)))[0]
    states, equations = 10 ** random.uniform(-6, 6, (2, n))
    J = equations[:, None] * (rotation * exact @ rotation.T) * states * 10.0**power
    found = dense_eigenvalues(balanced(J, np.diag(equations * states)))
    assert (np.abs(found.values / 10.0**power - exact) <= 3 * found.errors / 10.0**power).all()
    assert found.errors.max() < 1e-12 * 10.0**power


@pytest.mark.parametrize("n", [100, 3000])
def test_strong_advection_costs_no_accuracy(n):
    matrix, exact = line(n, skew=0.8)
    found = rightmost.rightmost_eigenvalues(balanced(matrix), wanted=4)
    assert found.values[:4] == pytest.approx(exact[:4], abs=1e-11)
    assert found.ceiling <= exact[3] + 1e-11


@pytest.mark.parametrize("size", [2, 3, 8])
def test_the_error_of_a_defective_eigenvalue_holds(size):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    jordan = np.eye(size, k=1) - np.eye(size)
    found = dense_eigenvalues(balanced(rotation @ jordan @ rotation.T))
    assert (np.abs(found.values + 1) <= found.errors).all()
    assert found.errors.max() < 100 * 1e-13 ** (1 / size)


def test_a_singular_mass_without_a_zero_row_has_no_huge_eigenvalue():
    """With s = x + y and d = x − y, the equations are s′ = −2s + d and 0 = s − 4d."""
    mixing = np.array([[1.0, 0.3], [0.7, -1.1]])
    to_sum_and_difference = np.array([[1.0, 1.0], [1.0, -1.0]])
    J = mixing @ np.array([[-2.0, 1.0], [1.0, -4.0]]) @ to_sum_and_difference
    M = mixing @ np.diag([1.0, 0.0]) @ to_sum_and_difference
    assert dense_eigenvalues(balanced(J, M)).values == pytest.approx([-1.75])


def test_a_constraint_of_index_two_is_deflated():
    """The multiplier p holds x = y, so that 2x′ = −x − 3x."""
    J = [[-1.0, 0, 1], [0, -3, -1], [1, -1, 0]]
    assert dense_eigenvalues(balanced(J, np.diag([1.0, 1, 0]))).values == pytest.approx([-2])


def test_a_singular_pencil_is_refused():
    with pytest.raises(NumericalError, match="do not determine"):
        dense_eigenvalues(balanced([[-1.0, 0], [0, 0]], np.diag([1.0, 0])))


@pytest.mark.usefixtures("without_fallback")
def test_every_copy_of_a_far_eigenvalue_is_found():
    cells, copies, growth = 700, 3, 5.0
    block = line(cells)[0] + sparse.diags(growth * (np.arange(cells) == cells // 2) - 0.01)
    found = rightmost.rightmost_eigenvalues(balanced(sparse.block_diag([block] * copies)), 2)
    assert found.values[:copies] == pytest.approx([np.sqrt(growth**2 + 4) - 2.01] * copies)
    assert found.ceiling < 0 and found.values[copies].real < 0


@pytest.mark.slow
@pytest.mark.usefixtures("without_fallback")
@pytest.mark.parametrize("local", [0.02, -1.0])
def test_a_lightly_damped_chain_is_counted_by_sweeps_alone(local):
    damping = np.full(300, 0.02)
    damping[0] = local
    J = light_chain(300, damping)
    exact = np.linalg.eigvals(J.toarray())
    found = rightmost.rightmost_eigenvalues(balanced(J), wanted=6)
    assert found.ceiling <= 0
    assert (found.values.real > 0).sum() == (exact.real > 0).sum()


@pytest.mark.usefixtures("without_fallback")
def test_an_undamped_chain_is_not_said_to_be_clear():
    found = rightmost.rightmost_eigenvalues(balanced(light_chain(200, np.zeros(200))), wanted=6)
    assert found.ceiling == np.inf


@pytest.mark.usefixtures("without_fallback")
def test_algebraic_states_do_not_survive_the_sweeps():
    """Each state has an algebraic twin that equals it."""
    n = 400
    matrix, exact = line(n)
    identity = sparse.identity(n)
    J = sparse.bmat([[matrix - identity, identity], [identity, -identity]])
    M = sparse.block_diag([identity, 0 * identity])
    found = rightmost.rightmost_eigenvalues(balanced(J, M), wanted=3)
    assert found.values[:3] == pytest.approx(exact[:3], rel=1e-7) and found.ceiling < 0


@pytest.mark.parametrize("seed", range(5))
def test_sweeps_never_clear_a_line_with_an_eigenvalue_beyond_it(seed):
    matrix, exact = line(50, skew=0.3)
    pencil = Pencil(matrix.tocsr())
    nothing = np.zeros((0, 50))
    beyond = CayleySweeps(pencil, exact[0] - 1e-4, 1e-3).survivor(nothing, 500, seed)
    assert beyond.value == pytest.approx(exact[0], abs=1e-6)
    assert CayleySweeps(pencil, exact[0] + 1e-3, 1e-3).survivor(nothing, 500, seed) is None


def test_polishing_finds_a_root_with_a_delay():
    """λ = −(π/2) e^{−λ} has the roots ±iπ/2."""
    feedback = sparse.csr_matrix([[-np.pi / 2]])
    pencil = Pencil(sparse.csr_matrix((1, 1)), delayed=[(feedback, 1.0)])
    values, errors = polished(pencil, np.array([0.01 + 1.58j, 0.01 - 1.58j]))
    assert (np.abs(values - [0.5j * np.pi, -0.5j * np.pi]) <= errors).all() and errors.max() < 1e-8


def test_each_part_of_a_pencil_has_its_own_slowest_rate():
    J = sparse.csr_matrix([[-1e-6, 0, 0], [5, -30, 1], [0, 1, -3000]])
    assert slowest_rates(Pencil(J), is_singular=False) == pytest.approx([1e-6, 30, 30], rel=0.1)


def test_a_huge_finite_eigenvalue_is_not_purged_with_the_infinite_ones(without_fallback):
    """The algebraic pair is nearly singular, which gives the state before it the rate 1e6 − 1."""
    n = 400
    stiff = [[-1.0, 1.0, 0.0], [-1.0, 1.0, 1.0], [0.0, 1.0, 1 + 1e-6]]
    J = sparse.block_diag([line(n)[0], stiff])
    M = sparse.diags([1.0] * (n + 1) + [0.0, 0.0])
    found = rightmost.rightmost_eigenvalues(balanced(J, M), wanted=2)
    assert found.values[0] == pytest.approx(1e6, rel=1e-4)
