"""Start files as people and programs save them."""

import numpy as np
import pytest
from torus_solvers.errors import InputError

from torus.models import Flow
from torus.starts.sample_files import read_samples

PLANE = Flow(["x", "y"], ["y", "-x"])
POINTS = [[0.5, -1.25], [1.5, 2e-3], [-2.0, 3.0]]
CLEAN = "x,y\n0.5,-1.25\n1.5,2e-3\n-2,3\n"
BARE = CLEAN[4:]
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    path = tmp_path / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_samples(path, PLANE)[:2]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        BARE,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("-", "−").replace(",", ", "),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("x,y", "X (m),y [m/s]"),
        CLEAN.replace("x,y", "x,y\nm,m/s"),
        "Run 5 of the rig, in May\n\n" + CLEAN,
        "Points\n" + BARE,
        ("Meßwerte\nsep=;\n" + CONTINENTAL).encode("cp1252"),
        CONTINENTAL.replace(";", " "),
        "# " + CLEAN.replace(",", "  "),
        "# made by a script\n" + BARE.replace(",", " ").replace("e", "D"),
        '"x","y"\n"0,5","-1,25"\n"1,5","0,002"\n"-2","3"\n',
        ",y,note,x\n0,-1.25,a,0.5\n1,2e-3,,1.5\n2,3,b,-2\n",
        "label,x,y\na,0.5,-1.25\nb,1.5,2e-3\nc,-2,3\n",
    ],
    ids=range(18),
)
def test_forms_of_one_table(tmp_path, content):
    points, times = read(tmp_path, content)
    assert points.tolist() == POINTS and times is None


@pytest.mark.parametrize("header", ["Time (s),y,x", "T,Y,X"])
def test_times(tmp_path, header):
    points, times = read(tmp_path, header + "\n0,1,2\n0.5,3,4\n")
    assert points.tolist() == [[2, 1], [4, 3]] and times.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,2\n1,2,3\n", "3 columns for 2 states"),
        ("t,x\n0,1\n1,2\n", "does not name every state"),
        ("x,y,x\n1,2,3\n", "2 columns could be x"),
        ("x,y\n0,5,1,5\n", "line 2: expected 2 columns"),
        ("x;y\n1,234;5,678\n", "decimals or thousands"),
        ("x;y\n1,5;2.5\n", "decimals or thousands"),
        (CLEAN + "1,\n", "line 5, column 2"),
        (CLEAN + "nan,1\n", "line 5, column 1"),
        ("x,y\nnan,nan\n1,2\n", "line 2"),
        ("t,x,y\n1,0,0\n1,1,1\n", "does not increase"),
        (CLEAN + "#DIV/0!,1\n", "line 5, column 1"),
        ("x,y\n", "no points"),
        ("", "no rows"),
    ],
)
def test_ambiguity_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_npy(tmp_path):
    path = tmp_path / "points.npy"
    np.save(path, np.asfortranarray(POINTS, ">f8"))
    assert read_samples(path, PLANE)[0].tolist() == POINTS
    np.save(path, np.array([(0, 1, 2), (1, 3, 4)], [("t", float), ("y", int), ("x", float)]))
    points, times, _ = read_samples(path, PLANE)
    assert points.tolist() == [[2, 1], [4, 3]] and times.tolist() == [0, 1]
    for array, message in [
        (np.array(POINTS, object), "never loaded"),
        (np.array(POINTS, complex), "real numbers"),
        (np.full((2, 2), np.inf), "not finite"),
    ]:
        np.save(path, array)
        with pytest.raises(InputError, match=message):
            read_samples(path, PLANE)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="not a complete"):
        read_samples(path, PLANE)
