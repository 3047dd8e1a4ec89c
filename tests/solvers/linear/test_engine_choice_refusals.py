"""An engine that does not exist, and options that an engine cannot take."""

import pytest
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.choice import choose_engine


def test_an_unknown_engine_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r"There is no engine 'numpy'\. Choose petsc or scipy"):
        choose_engine("numpy")


def test_petsc_options_need_the_engine_petsc():
    assert choose_engine("scipy", options=[]).name == "scipy"
    with pytest.raises(
        InputError, match="The PETSc options -ksp_type gmres need the engine 'petsc'"
    ):
        choose_engine("scipy", options=["-ksp_type", "gmres"])
