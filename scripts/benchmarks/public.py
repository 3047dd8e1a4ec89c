"""Measurements through public names alone, so that they also run on an earlier version."""

import tempfile
import time
from typing import Any

import torus


def branches(examples: list[str], repeats: int = 3) -> dict[str, Any]:
    """Return, for each example, the least processor time of its stored run, and its last row."""
    measurements = {}
    with tempfile.TemporaryDirectory() as folder:
        for example in examples:
            times = []
            # The first run also compiles, or loads, the kernels.
            for _ in range(1 + repeats):
                start = time.process_time()
                row = torus.run(example, f"{folder}/run", engine="scipy", overwrite=True).rows[-1]
                times.append(time.process_time() - start)
            measurements[example] = {"seconds": min(times), "row": dict(row)}
    return measurements
