"""The name of a function, written without its arguments."""

import pytest

from torus import InputError, Map


def test_a_function_without_arguments_is_shown_with_its_brackets():
    with pytest.raises(
        InputError, match=r"unknown name 'sin'\. For the function, write sin\(\.\.\.\)"
    ):
        Map({"x": "sin*x"})
