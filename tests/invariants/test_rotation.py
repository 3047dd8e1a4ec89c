from fractions import Fraction
from math import gcd, sqrt

from hypothesis import given
from hypothesis import strategies as st

from torus.invariants import approximants

GOLDEN = (sqrt(5) - 1) / 2


def test_the_golden_mean_gets_fibonacci_numbers():
    found = [approximants.approximant(GOLDEN, least, 10**7, False) for least in (30, 378, 800_000)]
    assert found == [(21, 34), (377, 610), (514229, 832040)]


def test_rho_is_not_reduced():
    assert approximants.approximant(sqrt(2), 60, 1000, False) == (99, 70)
    assert approximants.approximant(-GOLDEN, 30, 1000, False) == (-21, 34)


def test_a_free_rational_rho_allows_no_finer_mesh_than_its_own():
    assert approximants.approximant(0.3, 100, 10**6, False) == (3, 10)
    assert approximants.approximant_with(233 / 377, 754, False) is None
    assert approximants.offset(233 / 377, 233, 377) == 0


def test_an_imposed_rational_rho_allows_any_mesh():
    assert approximants.approximant(0.25, 1000, 10**6, True)[1] in range(1000, 1010)


@given(rho=st.floats(-3, 3), least=st.integers(1, 10**6), forced=st.booleans())
def test_approximants_are_coprime_close_and_within_bounds(rho, least, forced):
    found = approximants.approximant(rho, least, 10**8, forced)
    if found is None:
        assert not forced
        return
    p, q = found
    offset = abs(q * Fraction(rho) - p)
    assert gcd(p, q) == 1 and offset <= (1.5 if forced else 0.5) + 1e-7 and q <= 10**8
    assert q >= least or offset < 1e-8
    assert forced or q <= approximants.ALWAYS_SOLVABLE or q * offset < approximants.ROUGHEST + 10
