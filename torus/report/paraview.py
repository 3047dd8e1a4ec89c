"""A curve, an orbit or a torus as an unstructured grid in VTK's XML format."""

import base64
import contextlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.formats import files
from torus.invariants.kinds import RESTING
from torus.report import geometry
from torus.report.leading_shapes import shown_response
from torus.results.solution import Solution

MOST_POINTS = 1 << 16
VTK_LINE, VTK_QUAD = 3, 9
TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def exportable(solution: object, path: Path) -> Solution:
    if path.suffix.lower() != ".vtu":
        raise InputError(
            f"ParaView knows this format by its ending, so name the file {path.stem}.vtu."
        )
    if not isinstance(solution, Solution) or solution.object in (None, *RESTING):
        raise InputError(
            "Only a solution that is a curve, an orbit, a torus or a trajectory goes to ParaView."
        )
    return solution


def export(point: Solution, path: Path) -> None:
    """Collective."""
    is_torus = point.object == "torus"
    angles: tuple[Array, ...] = (
        geometry.torus_grid(point, 192) if is_torus else (geometry.loop(point, MOST_POINTS),)
    )
    names = geometry.angle_names(point)
    if geometry.is_higher(point):
        angles = tuple(geometry.sliced(point, (len(names) - 2, len(names) - 1), (96, 96)))
    states = geometry.states_at(point, *angles)
    data = {f"angle.{name}": values for name, values in zip(names, angles, strict=True)}
    data |= {one.name: one.values for one in states}
    # Where the bundles are undefined, the states are still worth having.
    with contextlib.suppress(NumericalError):
        for phase in point.discrete.equations.phases or ():
            response = shown_response(point, *angles, of=phase)
            data |= {f"q_{phase}.{one.name}": response[..., one.index] for one in states}
    places = geometry.in_space(point, angles[-2:], states).points
    point.discrete.system.ranks.on_root(lambda: files.write_text(path, _grid(places, data)))


def _add(parent: ElementTree.Element, name: str, values: Array, kind: str, **more: str) -> None:
    raw = np.ascontiguousarray(values, TYPES[kind]).tobytes()
    array = ElementTree.SubElement(parent, "DataArray", more, type=kind, Name=name, format="binary")
    array.text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()


def _grid(places: Array, data: dict[str, Array]) -> str:
    """`places` is (K, 3) for a line and (K, L, 3) for a surface."""
    index = np.arange(places.size // 3).reshape(places.shape[:-1])
    corners, kind = [index[:-1], index[1:]], VTK_LINE
    if index.ndim == 2:
        corners, kind = [index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], VTK_QUAD
    count = corners[0].size
    header = {"version": "1.0", "byte_order": "LittleEndian", "header_type": "UInt64"}
    root = ElementTree.Element("VTKFile", header, type="UnstructuredGrid")
    grid = ElementTree.SubElement(root, "UnstructuredGrid")
    sizes = {"NumberOfPoints": str(index.size), "NumberOfCells": str(count)}
    piece = ElementTree.SubElement(grid, "Piece", sizes)
    arrays, points, cells = (
        ElementTree.SubElement(piece, name) for name in ("PointData", "Points", "Cells")
    )
    for name, values in data.items():
        _add(arrays, name, values, "Float64")
    _add(points, "points", places, "Float64", NumberOfComponents="3")
    _add(cells, "connectivity", np.stack(corners, -1), "Int64")
    _add(cells, "offsets", len(corners) * np.arange(1, count + 1), "Int64")
    _add(cells, "types", np.full(count, kind), "UInt8")
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
