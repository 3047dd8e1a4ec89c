"""Jobs whose right results are known, and hard to get."""

import pytest
from known_jobs import JOBS, check_job


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(job.stem for job in JOBS.glob("*.toml")))
def test_a_job_gives_its_known_result(name, tmp_path):
    check_job(name, tmp_path, engine="scipy")
