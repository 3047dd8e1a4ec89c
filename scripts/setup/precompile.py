"""Fill the cache with the kernels that small models share, so that a first run need not wait."""

import os
import tempfile

import torus

# Between them they take every step that small curves, orbits and tori take.
JOBS = {
    "van-der-pol-orbit": ["continuation.to=1.5"],
    "langford-orbit": [],
    "forced-van-der-pol": [],
    "two-tone-duffing": [],
    "coupled-van-der-pol": [],
    "golden-curve": [],
    "forced-map": [],
    "driven-pendulum": [],
}
# A long chain is solved by other kernels than a short one. A short branch is enough to reach them.
FINE_CURVE = [
    "solve.q=46368",
    "continuation.to=-0.01",
    "continuation.marks=[]",
    "continuation.step=0.25",
]

# Otherwise such small jobs may run their kernels as plain Python, and leave nothing in the cache.
os.environ["TORUS_ALWAYS_COMPILE"] = "1"
with tempfile.TemporaryDirectory() as folder:
    for job, overrides in JOBS.items():
        torus.run(job, f"{folder}/{job}", overrides=overrides, engine="scipy")
    torus.run("golden-curve", f"{folder}/fine", overrides=FINE_CURVE, engine="scipy")
