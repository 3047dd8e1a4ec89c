"""Meshes whose unknowns or entries a library's integers cannot count."""

from types import SimpleNamespace

import pytest
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.limits import check_room


@pytest.mark.parametrize(
    ("links", "ranks", "bits", "choices", "message"),
    [
        (2**30, 2, 64, {}, "1,073,741,824 unknowns on one rank exceed MPI's message counts"),
        (2**26, 1, 32, {"assembled": True}, "assembled matrix of 134,217,728 rows"),
        (2**29, 1, 64, {"preconditioner": "lu"}, "32-bit indices of the preconditioner 'lu'"),
    ],
)
def test_the_refusal_names_the_integers_that_are_too_short(links, ranks, bits, choices, message):
    engine = SimpleNamespace(ranks=SimpleNamespace(size=ranks), largest_index=2 ** (bits - 1) - 1)
    with pytest.raises(InputError, match=message):
        check_room(links, 2, 0, Method(engine, **choices))
