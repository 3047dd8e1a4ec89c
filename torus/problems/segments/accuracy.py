"""The error of the segments, from the response to halving every interval, and their next meshes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.closed_rule import ClosedRule, jump_warning
from torus.discretization.field import Accuracy, ErrorOf
from torus.discretization.time_mesh import SECONDARY, TimeErrors
from torus.models import Function
from torus.problems.segments.segment import SegmentCurve

if TYPE_CHECKING:
    from torus.problems.segments.field import SegmentEvaluation

# Up to this size a mesh is also refined for the sake of averages and derivatives.
SPARE_INTERVALS = 2000


def _errors(
    path: SegmentCurve, integrands: Mapping[str, Function], ranks: Ranks
) -> tuple[Array, Array, list[str]]:
    """Each interval's defect (N, n), and the relative error (N,) of its derivatives and averages.

    Also the names of the integrands that jump.
    A state at rest needs no mesh at all, but its response to a change of parameters may.
    """
    whole, scale, widths = path.links, path.scale, np.diff(path.times) / 2
    first = path.steps(path.states[:-1], widths, True)
    second = path.steps(first.image, widths, True)
    errors = [(np.abs(second.blocks @ first.blocks - whole.blocks) @ scale / scale).max(axis=1)]
    halved = np.einsum("kuv,ckv->cku", second.blocks, first.by_parameter) + second.by_parameter
    sizes = (np.abs(halved) / scale).max(axis=2).sum(axis=1)
    sizes += 1e-6 / np.maximum(np.abs(whole.intervals.p), 1.0)
    errors += list((np.abs(halved - whole.by_parameter) / scale).max(axis=2) / sizes[:, None])
    closed, jumping = ClosedRule(whole.intervals, second.image) if integrands else None, []
    for name, integrand in integrands.items():
        assert closed is not None
        parts = first.integrals(integrand) + second.integrals(integrand)
        size = (
            np.abs(parts).sum() + 1e-4 * (np.abs(whole.pullback(None, integrand).x) @ scale).sum()
        )
        own = whole.integrals(integrand)
        errors.append(np.maximum(np.abs(parts - own), closed.errors(integrand, own)) / size)
        jumping += [name] * closed.jumps(integrand, ranks)
    return second.image - whole.image, np.nan_to_num(errors).max(axis=0), jumping


def judge(point: "SegmentEvaluation", error_of: ErrorOf, tolerance: float) -> Accuracy:
    field, paths = point.field, point.paths
    found = [
        _errors(path, {name: f for name, (k, f) in field.averages.items() if k == i}, field.ranks)
        for i, path in enumerate(paths)
    ]
    defect = field.spread({i: own for i, (own, _, _) in enumerate(found)})
    total = error_of(defect) if np.isfinite(defect).all() else np.inf
    everywhere = np.nan_to_num((np.abs(defect) / point.scale).max(axis=1), nan=1.0).sum() or 1.0
    errors = []
    for path, (own, secondary, _) in zip(paths, found, strict=True):
        local = (np.abs(own) / path.scale).max(axis=1)
        blame = np.nan_to_num(local, nan=1.0).sum() / everywhere
        weighted = np.minimum(SECONDARY * len(local) * secondary, 1.0)
        degree = path.links.intervals.degree
        errors.append(TimeErrors(path.times, degree, local, weighted, blame and blame * total))
    limits = (tolerance / len(paths), SPARE_INTERVALS, False)
    rough = sum(secondary.sum() for _, secondary, _ in found) > 1e3 * max(tolerance, 1e-10)
    warning = (
        "Averages or sensitivities may be less accurate than the states: the equations are stiff, "
        "or a function is not smooth."
    )
    jumping = tuple(name for _, _, names in found for name in names)
    return Accuracy(
        total,
        field.moved(paths, [own.finer(*limits) for own in errors]),
        lambda: field.moved(paths, [own.leaner(*limits) for own in errors]),
        warnings=(warning,) * int(rough) + tuple(map(jump_warning, jumping)),
        rough=jumping,
    )
