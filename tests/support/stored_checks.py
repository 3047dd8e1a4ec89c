"""What the tests of stored runs share."""

import numpy as np
from torus_solvers.linear.engines.choice import choose_engine

from torus.jobs.interrupts import Interruption, Interrupts
from torus.jobs.reading import read_job
from torus.jobs.running import Listener, execute
from torus.jobs.tasks import job_task
from torus.storage.folder import Folder
from torus.storage.table import TEXT_COLUMNS

SHORT = ["continuation.to=-0.3"]


def assert_same_branch(found, wanted, tolerance=1e-8):
    for name in TEXT_COLUMNS:
        assert [row.get(name) for row in found.rows] == [row.get(name) for row in wanted.rows]
    assert found.stored_steps == wanted.stored_steps
    for name in wanted.rows[0]:
        if not name.startswith((*TEXT_COLUMNS, "solver.", "error.")):
            np.testing.assert_allclose(found[name], wanted[name], 0, tolerance, err_msg=name)


class Stopper(Listener, Interrupts):
    """Interrupts in the middle of the solve that follows a number of points and rungs."""

    def __init__(self, count):
        Interrupts.__init__(self)
        self.left = count

    def point(self, solution):
        self.left -= 1

    rung = point

    def listen(self):
        pass

    def check(self, ranks):
        if self.left <= 0:
            raise Interruption(None)


def interrupted(job, out, count, overrides=(), max_q=None, **mode):
    task = job_task(read_job(job, overrides), choose_engine("scipy"), max_q)
    stopper = Stopper(count)
    run, _ = execute(task, Folder(out), stopper, stopper, **mode)
    assert run.status == "interrupted"
    return run
