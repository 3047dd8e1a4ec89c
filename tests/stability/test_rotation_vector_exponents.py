"""The exponents over a rotation vector, on a thinned grid and with trajectories shared by ranks."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from types import SimpleNamespace

import numpy as np
import pytest

import torus
from torus.stability.reduced import rotation_vector
from torus.stability.sampling import SampledCocycle
from torus.stability.trajectories import trajectory_rates

ROTATION = np.sqrt([2.0, 3.0]) - 1


def mean_log(a, b):
    """Return the mean of log (a + b cos θ)."""
    return np.log((a + np.sqrt(a**2 - b**2)) / 2)


@pytest.mark.parametrize(
    ("factor", "exponent", "fewest", "most"),
    [("0.5 + 0.3*cos(s)", mean_log(0.5, 0.3), 1, 60), ("1/(3 + cos(s))", -mean_log(3, 1), 61, 600)],
    ids=["one wave", "many waves"],
)
def test_the_thinnest_grid_that_resolves_the_jacobian_is_taken(
    monkeypatch, factor, exponent, fewest, most
):
    """The source makes the solution's grid fine. The second factor needs about eight modes."""
    monkeypatch.setattr(rotation_vector, "THINNED_POINTS", (60, 600, 60_000))
    points = []

    class RecordedModel(rotation_vector.ReducedModel):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            points.append(self.grid.size)

    monkeypatch.setattr(rotation_vector, "ReducedModel", RecordedModel)
    equation = f"({factor})*x + 1/(2 + cos(s)) + 1/(2 + cos(u))"
    model = torus.Map({"x": equation}, forcing={"s": "2*pi*sqrt(2)", "u": "2*pi*sqrt(3)"})
    solution = torus.torus(model, ["1"], engine="scipy").solve()
    assert solution["lyapunov.1"] == pytest.approx(exponent, abs=1e-7)
    assert fewest <= points[-1] <= most


def triangular_blocks(phi):
    """Return blocks (K, 2, 2) with the diagonal 0.5 + 0.3 cos 2πφ₁ and 0.2 + 0.1 cos 2πφ₂."""
    blocks = np.zeros((len(phi), 2, 2))
    blocks[:, [0, 1], [0, 1]] = [0.5, 0.2] + [0.3, 0.1] * np.cos(2 * np.pi * phi)
    blocks[:, 0, 1] = 1.0
    return blocks


@pytest.mark.parametrize("size", [2, 3, 5])
def test_ranks_that_share_the_trajectories_all_get_the_exponents(size):
    """Threads stand for the ranks. With five of them, one has no trajectory to follow."""
    samples = SampledCocycle(
        rows_at=triangular_blocks,
        is_replicated=True,
        rotation=lambda length: ROTATION,
        dimension=2,
        blocks_per_sample=1,
        returns_per_sample=1,
        interpolation_error=0.0,
        longest_stretch=4096,
    )
    terms = [None] * size
    barrier = Barrier(size, timeout=60)

    def rates_on(rank):
        def sum_over_ranks(term):
            terms[rank] = term
            barrier.wait()
            total = sum(terms)
            barrier.wait()
            return total

        ranks = SimpleNamespace(rank=rank, size=size, sum=sum_over_ranks)
        matrices = SimpleNamespace(size=2, phases=(), ranks=ranks)
        return trajectory_rates(matrices, samples, steps=None, count=2, total=None)

    with ThreadPoolExecutor(size) as threads:
        results = list(threads.map(rates_on, range(size)))
    for rates in results:
        assert rates.values == pytest.approx([mean_log(0.5, 0.3), mean_log(0.2, 0.1)], abs=1e-8)
        assert rates.errors.max() < 1e-8
