"""The benchmarks' measurements run at toy sizes, and give the right values. Nothing is timed."""

import json
import sys

import pytest
from conftest import run_process
from locations import ROOT, SUPPORT

PROGRAM = """
import json
from benchmarks import product

print(json.dumps({
    "step": product.curve_step(377, repeats=1),
    "process": product.curve_process(377),
    "scaling": product.curve_scaling(377),
    "sensitivities": product.all_sensitivities(377, parameters=5),
    "ring": product.ring(4),
    "branch": product.branch("van-der-pol-orbit", "T"),
    "bandwidth": product.bandwidth(20_000),
}, default=float))
"""


@pytest.mark.slow
def test_the_measurements_that_use_private_names_still_run():
    """They reach into the packages, so a rename there could break them unseen."""
    path = f"import sys; sys.path.insert(0, {str(ROOT / 'scripts')!r})\n"
    results = json.loads(run_process([sys.executable, "-c", path + PROGRAM], cwd=SUPPORT).stdout)
    assert results["process"]["b"] == pytest.approx(results["scaling"]["b"], abs=1e-9)
    assert results["step"]["b"] == pytest.approx(results["scaling"]["b"], abs=0.05)
    in_pieces, stored = results["bandwidth"]["chains"].values()
    assert in_pieces["sample"] == pytest.approx(stored["sample"])
