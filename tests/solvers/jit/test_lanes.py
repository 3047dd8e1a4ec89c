"""Lanes, compiled and in Python, against NumPy's arithmetic."""

import math

import numpy as np
import pytest
from torus_solvers.jit import uncompiled
from torus_solvers.jit.kernels import (
    LARGEST_UNROLLED,
    MANY_LINKS,
    MANY_PLANAR_LINKS,
    extent,
    kernel,
    scratch,
    unsigned,
)
from torus_solvers.jit.lanes import (
    LANES,
    allocate_lanes,
    any_greater,
    if_greater,
    lanes_view,
    load,
    store,
)


@pytest.fixture(autouse=True)
def no_allowance(monkeypatch):
    monkeypatch.setattr(uncompiled, "_seconds_left", 0.0)


@kernel
def compare_columns(pairs, count, room, result):
    work = lanes_view(room, 1, (1, 2))
    work[0, 0] = load(pairs, 0, 2, count)
    work[0, 1] = load(pairs, 1, 2, count)
    a, b = work[0, 0], work[0, 1]
    store(result, 0, 1, count, if_greater(a, b, abs(a - b) / 4.0, -(a * b)))
    return any_greater(a, 6.0)


@pytest.mark.parametrize("function", [compare_columns, compare_columns.py_func])
@pytest.mark.parametrize("count", [3, LANES])
def test_each_lane_computes_alone_and_spare_ones_touch_nothing(function, count):
    a = np.arange(LANES, dtype=float)
    b = np.resize([1.5, -2.0], LANES)
    result = np.full(LANES, np.nan)
    exceeds = function(np.column_stack([a, b]), count, allocate_lanes(3), result)
    assert exceeds == (a[:count] > 6).any()
    assert np.array_equal(result[:count], np.where(a > b, abs(a - b) / 4, -a * b)[:count])
    assert np.isnan(result[count:]).all()


@kernel
def signed_roots(values):
    lanes = load(values, 0, 1, LANES)
    store(values, 0, 1, LANES, math.copysign(math.sqrt(abs(lanes)), lanes))


def test_roots_and_signs():
    roots = np.arange(LANES) - 3.0
    values = roots * abs(roots)
    signed_roots(values)
    assert np.array_equal(values, roots)


@kernel
def last_scratch_entry(size, like):
    work = scratch(size, like)
    for i in range(len(work)):
        for j in range(len(work)):
            work[unsigned(i), j] = 10 * i + j
    return work[-1, -1] + work[0, 1]


@pytest.mark.parametrize("links", [1, MANY_LINKS + 1])
def test_scratch_has_twice_the_block_size(links):
    assert last_scratch_entry(extent(3, links), np.zeros(1)) == 56


@pytest.mark.parametrize(
    ("n", "links", "is_unrolled"),
    [
        (2, MANY_PLANAR_LINKS + 1, True),
        (3, MANY_LINKS, False),
        (LARGEST_UNROLLED, MANY_LINKS + 1, True),
        (LARGEST_UNROLLED + 1, MANY_LINKS + 1, False),
        (0, MANY_LINKS + 1, False),
    ],
)
def test_only_small_blocks_on_long_chains_are_unrolled(n, links, is_unrolled):
    size = extent(n, links)
    assert len(size) == n
    assert isinstance(size, tuple) == is_unrolled
