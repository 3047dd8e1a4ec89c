"""A Fourier grid that the engine cannot index."""

from types import SimpleNamespace

import pytest
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.fourier.memory import require_grid_room


def test_a_grid_has_no_more_unknowns_than_the_indices_can_count():
    method = Method(SimpleNamespace(ranks=Ranks(), largest_index=1000))
    require_grid_room(2, 500, 1, method)
    with pytest.raises(
        InputError, match="1,002 unknowns exceed what this PETSc's indices can count"
    ):
        require_grid_room(2, 501, 1, method)
