"""The doctor's verdict on what a launcher printed."""

import pytest

from torus.cli.findings import FAULT, OK
from torus.cli.trial_launch import judge_output


def test_two_ranks_that_count_two_pass():
    output = "a warning\ntorus-probe 2\ntorus-probe 2\n"
    assert judge_output("mpirun", output).verdict == OK


@pytest.mark.parametrize(
    ("output", "advice"),
    [
        ("torus-probe 1\ntorus-probe 1\n", "PETSc's own MPI"),
        ('torus-probe "PETSc cannot start."\n', "PETSc cannot start."),
        ("-----\nan attempt to run as root\n-----\n", "OMPI_ALLOW_RUN_AS_ROOT"),
        ("There are not enough slots available\n", "--oversubscribe"),
    ],
)
def test_each_failure_has_its_remedy(output, advice):
    finding = judge_output("mpirun", output)
    assert finding.verdict == FAULT and advice in finding.text + finding.remedy
    assert "-----" not in finding.text
