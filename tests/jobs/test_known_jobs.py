"""Jobs whose right results are known, and hard to get."""

import shutil

import pytest
from known_jobs import JOBS, check_job, expected
from locations import DATA


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(job.stem for job in JOBS.glob("*.toml")))
def test_a_job_gives_its_known_result(name, tmp_path):
    check_job(name, tmp_path, engine="scipy")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["first-halo", "switch-both-ways", "tongue-locus"])
def test_a_job_that_starts_from_another_gives_its_known_result(name, tmp_path):
    shutil.copytree(DATA / "sequels", tmp_path, dirs_exist_ok=True)
    job = tmp_path / f"{name}.toml"
    check_job(tmp_path / expected(job)["after"], tmp_path, engine="scipy")
    check_job(job, tmp_path, engine="scipy")
