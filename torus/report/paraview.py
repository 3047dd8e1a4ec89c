"""The export of a curve, an orbit or a torus as an unstructured grid in VTK's XML format (.vtu).

A *loop* (a curve, an orbit or a trajectory) becomes a chain of lines, and a torus a sheet of
quadrilaterals. Their points are placed as embedding.py says, and carry the arrays angle.<angle>,
<state> and q_<phase>.<state>: the angles, the states and, where defined, the phase responses.
"""

import base64
import contextlib
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.formats import files
from torus.invariants.kinds import POINT_KINDS
from torus.report import sampling
from torus.report.coordinates import sample_response, sample_states
from torus.report.embedding import embed
from torus.results.solution import Solution

# Far more than a figure has, since a viewer can zoom in. It still bounds the size of the file.
MOST_LOOP_PIECES = 65536
# Along each angle of a torus: twice as many as in a figure, for the same reason.
TORUS_CELLS = 2 * sampling.TORUS_CELLS
# The grid of the slice of a torus with a rotation vector: as fine as the figure of a whole torus.
SLICE_CELLS = (sampling.TORUS_CELLS, sampling.TORUS_CELLS)

VTK_LINE = 3  # VTK's number for a cell with two corners.
VTK_QUAD = 9  # And for one with four.
NUMPY_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def require_exportable(solution: object, path: Path) -> Solution:
    """Return the solution, or raise InputError if it or the file's name does not suit ParaView."""
    if path.suffix.lower() != ".vtu":
        raise InputError(
            f"ParaView knows this format by its ending, so name the file {path.stem}.vtu."
        )
    if not isinstance(solution, Solution) or solution.object in (None, *POINT_KINDS):
        raise InputError(
            "Only a solution that is a curve, an orbit, a torus or a trajectory goes to ParaView."
        )
    return solution


def export(solution: Solution, path: Path) -> None:
    """Write a solution that `require_exportable` accepts to a .vtu file. Collective."""
    angles = _export_angles(solution)
    states = sample_states(solution, *angles)
    angle_names = sampling.angle_names(solution)
    arrays = {f"angle.{name}": values for name, values in zip(angle_names, angles, strict=True)}
    arrays |= {state.name: state.values for state in states}
    # Where the bundles are undefined, the states are still worth having.
    with contextlib.suppress(NumericalError):
        for phase in solution.discrete.equations.phases or ():
            response = sample_response(solution, *angles, phase=phase)
            arrays |= {f"q_{phase}.{state.name}": response[..., state.index] for state in states}
    positions = embed(solution, angles[-2:], states).points
    ranks = solution.discrete.system.ranks
    ranks.on_root(lambda: files.write_text(path, _vtu_document(positions, arrays)))


def _export_angles(solution: Solution) -> Sequence[Array]:
    """Return the samples of each angle. With a rotation vector, only the last two go around."""
    if sampling.has_rotation_vector(solution):
        last = len(sampling.angle_names(solution)) - 1
        return sampling.slice_grid(solution, (last - 1, last), SLICE_CELLS)
    if solution.object == "torus":
        return sampling.torus_grid(solution, TORUS_CELLS)
    return [sampling.loop_angles(solution, MOST_LOOP_PIECES)]


def _cells(grid_shape: tuple[int, ...]) -> tuple[Array, int]:
    """Return the corners (cells, 2 or 4) of a line's or a sheet's cells, and VTK's type for them.

    Corners are indices into the flattened grid, in order around each cell.
    """
    index = np.arange(np.prod(grid_shape)).reshape(grid_shape)
    if index.ndim == 1:
        return np.column_stack([index[:-1], index[1:]]), VTK_LINE
    corners = [index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]]
    return np.stack(corners, -1).reshape(-1, 4), VTK_QUAD


def _vtu_document(positions: Array, arrays: dict[str, Array]) -> str:
    """Return the file's text. `positions` is (K, 3) for a line and (K₁, K₂, 3) for a surface.

    Each of the `arrays` has one value for each position.
    """
    connectivity, cell_type = _cells(positions.shape[:-1])
    cell_count, corners_per_cell = connectivity.shape

    header = {"version": "1.0", "byte_order": "LittleEndian", "header_type": "UInt64"}
    root = ElementTree.Element("VTKFile", header, type="UnstructuredGrid")
    grid = ElementTree.SubElement(root, "UnstructuredGrid")
    sizes = {"NumberOfPoints": str(positions.size // 3), "NumberOfCells": str(cell_count)}
    piece = ElementTree.SubElement(grid, "Piece", sizes)

    point_data = ElementTree.SubElement(piece, "PointData")
    for name, values in arrays.items():
        _add_array(point_data, name, values, "Float64")
    points = ElementTree.SubElement(piece, "Points")
    _add_array(points, "points", positions, "Float64", NumberOfComponents="3")
    cells = ElementTree.SubElement(piece, "Cells")
    _add_array(cells, "connectivity", connectivity, "Int64")
    _add_array(cells, "offsets", corners_per_cell * np.arange(1, cell_count + 1), "Int64")
    _add_array(cells, "types", np.full(cell_count, cell_type), "UInt8")
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"


def _add_array(
    parent: ElementTree.Element, name: str, values: Array, vtk_type: str, **attributes: str
) -> None:
    """Append a DataArray in VTK's inline binary form: base64 of its length, and then its bytes."""
    contents = np.ascontiguousarray(values, NUMPY_TYPES[vtk_type]).tobytes()
    length = len(contents).to_bytes(8, "little")
    element = ElementTree.SubElement(
        parent, "DataArray", attributes, type=vtk_type, Name=name, format="binary"
    )
    element.text = base64.b64encode(length + contents).decode()
