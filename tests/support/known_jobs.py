"""Jobs in tests/data/jobs, whose lines that start with `#:` give their right results."""

import json
import tomllib
from contextlib import nullcontext

import pytest
from locations import DATA

import torus

JOBS = DATA / "jobs"


def expected(job):
    lines = job.read_text("utf-8").splitlines()
    return tomllib.loads("\n".join(line[2:] for line in lines if line.startswith("#:")))


def entry(tree, key):
    for part in [key] if key in tree else key.split("."):
        tree = tree[part]
    return tree


def holds(row, wanted, within):
    def agrees(key, value):
        if isinstance(value, str):
            return entry(row, key) == value
        usual = 1e-6 if key.startswith("d(") else 1e-5 if key.startswith("lyapunov") else 1e-8
        allowed = max(usual, within) * max(1, abs(value))
        if key.startswith("lyapunov"):
            allowed = min(allowed, 3 * row[f"error.{key}"] + max(1e-8, within))
        return abs(entry(row, key) - value) <= allowed

    return all(agrees(*pair) for pair in wanted.items())


def check_job(name, folder, **options):
    """Run it into a subfolder of its own name, and compare. `name` may be a job's whole path."""
    job = (JOBS / name).with_suffix(".toml")
    wanted, name = expected(job), job.stem
    if wanted.get("status") == 2:
        with pytest.raises(torus.InputError, match=wanted["said"][0]):
            torus.run(job, folder / name, **options)
        return
    with pytest.raises(torus.StoppedShort) if wanted.get("status") else nullcontext():
        torus.run(job, folder / name, **options)
    run, within = torus.load(folder / name, **options), wanted.get("within", 0)
    for row in wanted.get("rows", ()):
        assert any(holds(found, row, within) for found in run.rows), (row, list(run.rows))
    assert not set(wanted.get("absent", ())) & set(run["point.type"])
    assert holds(
        json.loads((folder / name / "run.json").read_text()), wanted.get("run", {}), within
    )
    if "spectrum" in wanted:
        assert holds(run[-1].spectrum().summary(), wanted["spectrum"], within)
    for key, most in wanted.get("most", {}).items():
        assert run[key].max() <= most
    said = " ".join(warning for point in run for warning in point.warnings)
    assert not any(word in said for word in wanted.get("unsaid", ()))
