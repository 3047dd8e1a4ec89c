"""Tables and HDF5 files: exact round trips, and damage that is noticed."""

import math

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.formats.files import FORMAT_VERSION, DamagedError
from torus.formats.hdf5 import Dataset, StoredFile, checksum, write_file
from torus.jobs.interrupts import wall_time_seconds
from torus.storage.table import append_row, read_table, write_table


@given(st.lists(st.floats(), min_size=1, max_size=8))
@settings(max_examples=30)
def test_a_table_keeps_every_bit(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("table") / "branch.csv"
    rows = [{"point.step": i, "point.type": "", "ω": value} for i, value in enumerate(values)]
    for i, row in enumerate(rows):
        append_row(path, rows[:i], row)
    assert [repr(row["ω"]) for row in read_table(path)] == list(map(repr, values))
    assert "nan" not in path.read_text(encoding="utf-8")


def test_a_new_column_is_empty_in_earlier_rows_and_a_torn_line_is_dropped(tmp_path):
    path, first = tmp_path / "branch.csv", {"point.step": 0, "a": 1.5}
    append_row(path, [], first)
    append_row(path, [first], {"point.step": 1, "a": 2.5, "b": 3})
    assert path.read_text() == "point.step,a,b\n0,1.5,\n1,2.5,3\n"
    path.write_text(path.read_text() + "2,3.5,4")
    rows = read_table(path)
    assert len(rows) == 2 and math.isnan(rows[0]["b"])


def test_text_never_becomes_a_formula(tmp_path):
    rows = [{"point.step": 0, "point.type": "@type", "=SUM(A1)": -1.0}]
    write_table(tmp_path / "t.csv", rows)
    assert (tmp_path / "t.csv").read_text() == "point.step,point.type,'=SUM(A1)\n0,'@type,-1.0\n"
    assert read_table(tmp_path / "t.csv") == rows


@given(st.lists(st.integers(0, 70_000), max_size=4), st.integers(1, 69_999))
@settings(max_examples=20)
def test_the_checksum_sees_the_order_but_not_the_split(cuts, place):
    data = np.random.default_rng(0).random(70_000)
    edges = [0, *sorted(cuts), len(data)]
    parts = [checksum(data[low:high], low) for low, high in zip(edges, edges[1:], strict=False)]
    whole = checksum(data, 0)
    assert sum(parts) % 2**64 == whole
    data[[0, place]] = data[[place, 0]]
    assert checksum(data, 0) != whole


@pytest.fixture
def written(tmp_path):
    data, path = np.random.default_rng(1).random((40, 3)), tmp_path / "x.h5"
    datasets = {"group/x": Dataset(data.shape, "phi, state", 0, lambda: data)}
    write_file(path, Ranks(), "kind", {"text": "é" * 20_000}, datasets, {"a": 1.5})
    return path, data


def test_damage_anywhere_is_refused_or_harmless(written):
    path, data = written
    sound, refused = path.read_bytes(), 0
    random = np.random.default_rng(2)
    with h5py.File(path) as file:
        assert np.array_equal(file["group/x"], data)
        inside = file["group/x"].id.get_offset() + 17
    for place in [inside, *random.integers(len(sound), size=30), *random.integers(2000, size=60)]:
        flipped = sound[:place] + bytes([sound[place] ^ 16]) + sound[place + 1 :]
        for content in (flipped, sound[:place]):
            path.write_bytes(content)
            try:
                file = StoredFile(path, Ranks(), "kind")
                values = file.part("group/x", 40, 0, 40)
            except DamagedError:
                refused += 1
                continue
            assert np.array_equal(values, data.ravel()) and file.description["text"] == "é" * 20_000
    assert refused > 120


def test_a_later_format_is_refused(written):
    with h5py.File(written[0], "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(InputError, match="Upgrade"):
        StoredFile(written[0], Ranks(), "kind")


def test_wall_times():
    assert [wall_time_seconds(t) for t in (90, "1.5", "01:02:03", "2-00:00:10")] == [
        90,
        1.5,
        3723,
        172810,
    ]
    for wrong in ("10:00", "soon", 0, "nan", "1:99:00"):
        with pytest.raises(InputError, match="HH:MM:SS"):
            wall_time_seconds(wrong)
