"""Names, quotations and encodings."""

import pytest
from torus_solvers.errors import InputError

from torus.formats.names import is_name, matching_name, quoted, suggestion
from torus.formats.text import decode, point_for_comma


def test_names_take_subscripts_but_no_middle_dot():
    assert is_name("ω₁")
    assert not any(map(is_name, ["a·b", "", "1a", "a" * 101, 3]))
    assert matching_name("\u00b5", ["\u03bc"]) == "\u03bc"


def test_messages_stay_short():
    assert suggestion("z", [f"a{i}" for i in range(30)]).endswith("a19, ....")
    assert suggestion("z", []) == "None is defined here."
    assert len(quoted("x" * 1000)) == 70
    assert quoted(10**5000) == "a number of more than 60 digits"


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "utf-8-sig"])
def test_encodings_are_recognized(encoding):
    assert decode("ω = 1.5\r\nx = 2\r".encode(encoding), "file") == "ω = 1.5\nx = 2\n"


def test_a_comma_that_may_mark_thousands_is_refused():
    assert point_for_comma("0,125", "key") == "0.125"
    with pytest.raises(InputError, match="Write 1.125 or 1125"):
        point_for_comma("1,125", "key")
