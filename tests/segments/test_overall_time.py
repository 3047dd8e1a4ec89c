"""Where several segments have no common time, one of them must be named."""

import numpy as np
import pytest

import torus

DECAY = torus.Flow(["x"], ["-x"])


def two_segments(flow, start, T):
    problem = torus.TrajectoryProblem(engine="scipy")
    first = problem.add_segment(DECAY, [1], 1, name="a")
    second = problem.add_segment(flow, start, T, name="b")
    return problem.fix(*first.start, first.T, *second.start, second.T).solve()


def test_segments_with_different_states_are_sampled_by_name():
    solution = two_segments(torus.Flow(["u", "v"], ["-u", "-v"]), [1, 2], 1)
    assert solution(0.0, segment="b") == pytest.approx([1, 2])
    with pytest.raises(torus.InputError, match="The segments have different states"):
        solution(0.5)


def test_a_segment_that_runs_backwards_is_sampled_by_name():
    solution = two_segments(DECAY, [1], -1)
    assert solution(1.0, segment="b") == pytest.approx([np.e])
    with pytest.raises(torus.InputError, match="Not all durations are positive"):
        solution(0.5)
