"""The bookkeeping of a branch that goes both ways."""

import pytest
from torus_solvers.nonlinear.branch import Goal

import torus
from torus.branches.ways import Progress, require_between

BOTH_WAYS = Goal(index=0, name="a", to=2.0, behind=-1.0)


def test_a_start_must_lie_between_two_ends():
    for origin in (-1.0, 0.0, 2.0, None):
        require_between(BOTH_WAYS, origin)
    require_between(Goal(index=0, name="a", to=2.0), 5.0)
    with pytest.raises(torus.InputError, match="a = 5, is not between -1 and 2"):
        require_between(BOTH_WAYS, 5.0)


def test_the_first_way_leads_to_the_end_behind():
    assert Progress(first_way=True).goal(BOTH_WAYS).ends == (-1.0, 2.0)
    assert Progress.after_turn(7, None).goal(BOTH_WAYS).ends == (2.0, -1.0)


def test_the_outcome_tells_of_each_way_that_fell_short():
    first = torus.StoppedShort("First.", "grazing", {"a": 1})
    second = torus.StoppedShort("Second.", "resolution", {"b": 2})
    assert Progress.after_turn(7, None).outcome(None) is None
    assert Progress.after_turn(7, None).outcome(second) is second

    only_first = Progress.after_turn(7, first).outcome(None)
    assert str(only_first) == "First. The other way reached its end."
    assert (only_first.cause, only_first.details) == ("grazing", {"a": 1})

    both = Progress.after_turn(7, first).outcome(second)
    assert str(both) == "First. On the other way: Second."
    assert both.cause == "resolution"
    assert both.details == {"b": 2, "first_way": {"cause": "grazing", "a": 1}}
