"""Programs for mpirun, by name: `python mpi_checks.py NAME ARGUMENTS`."""

import json
import os
import sys
import time

import numpy as np
from mpi4py import MPI
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.bordered import BorderedSolver
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel import processes
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.processes import ending_together, is_speaker
from torus_solvers.parallel.ranks import Ranks

import torus

WORLD = MPI.COMM_WORLD
ERRORS = {"input": InputError, "numerical": NumericalError, "memory": MemoryError}


def report(value):
    """Print the list of every rank's value once, as JSON."""
    everyone = WORLD.gather(value)
    if is_speaker():
        print(json.dumps(everyone))


def forced_curve(function=None, a=0.5, **options):
    """x ↦ a x + cos θ, whose curve has the mean square 1 / (2 |e^{iω} − a|²)."""

    def linear(x, p, theta):
        return [p.a * x[0] + np.cos(theta)]

    model = torus.Map(
        ["x"],
        function or linear,
        parameters={"a": a},
        forcing={"theta": "2*pi*golden"},
        monitors={"square": lambda x, p, theta: x[0] ** 2},
    )
    return torus.curve(model, lambda phi: [0 * phi], q=89, **options)


def failing_on_last_rank(failure):
    """A model that goes wrong on one rank, once Newton has left the zero guess."""

    def function(x, p, theta):
        if WORLD.rank == WORLD.size - 1 and len(theta) > 8 and np.abs(x[0]).max() > 0.3:
            return failure(x)
        return [p.a * x[0] + np.cos(theta)]

    return function


def lone(kind, culprits, others):
    """Raise an error on the ranks whose digits are in `culprits`, while the rest do `others`."""
    # Only the count of steps can end this job in time.
    processes.PATIENCE = processes.PATIENCE_WITH_TORUS_ERRORS = 1e4
    ranks = Ranks(WORLD)
    with ending_together(ranks):
        ranks.sum(1.0)
        if str(ranks.rank) in culprits:
            raise ERRORS[kind]("the cause")
        if others == "sum":
            ranks.sum(1.0)
        elif others == "gather":
            ranks.gather(None)
        elif others == "receive":
            Circle(1, 3, ranks).window(np.zeros(1), 0, 3)
        elif others == "fail later":
            ranks.lockstep.step([])
            raise ERRORS[kind]("the cause")


def healthy():
    """Errors that are collective on one half of a split, with a slow rank, and again and again."""
    processes.PATIENCE = 0.2
    ranks = Ranks(WORLD.Split(WORLD.rank // 2))
    caught = 0
    for turn in range(4):
        try:
            with ending_together(ranks):
                if turn == WORLD.rank:
                    time.sleep(0.6)
                if WORLD.rank < 2 and turn != 2:
                    raise NumericalError("on the whole group")
                ranks.sum(1.0)
        except NumericalError:
            caught += 1

    class Unpicklable(Exception):
        pass

    def task():
        raise Unpicklable("from the root")

    try:
        Ranks(WORLD).on_root(task)
    except Exception as error:
        report([caught, float(ranks.sum(1.0)), "from the root" in str(error)])


def script_whose_model_raises():
    """Divide by zero inside the model on one rank, with no handler."""
    processes.PATIENCE = 1e4
    forced_curve(failing_on_last_rank(lambda x: 1 / 0)).solve()


def script_that_raises(where):
    """Raise outside any solve, "everywhere" or else on rank 1 alone."""
    processes.PATIENCE = 1.0
    forced_curve()
    if where == "everywhere" or WORLD.rank == 1:
        # In two parts, since the test counts the phrase and the traceback shows this line.
        raise KeyError("the " + "cause")
    WORLD.Barrier()


def callback():
    """Run out of memory on one rank, inside a function that PETSc calls."""
    from torus_solvers.linear.engines import petsc_engine

    petsc_engine.PATIENCE = 1.0
    original = BorderedSolver.add_borders

    def add_borders(self, *arguments):
        original(self, *arguments)
        if WORLD.rank == 1:  # The others go on into one of PETSc's own reductions.
            raise MemoryError("the cause")

    BorderedSolver.add_borders = add_borders
    forced_curve(engine=choose_engine("petsc", options=["-ksp_type", "gmres"])).solve()


def nan():
    """Report the error that each rank gets when the model gives NaN on one of them."""
    engine = choose_engine("petsc")
    try:
        with ending_together(engine.ranks):
            forced_curve(failing_on_last_rank(lambda x: [np.nan * x[0]]), engine=engine).solve()
    except NumericalError as error:
        report(str(error))


def split():
    """Rank 0 starts PETSc alone. Then come groups of unequal size, single ranks, and all."""
    mean_squares = []
    if WORLD.rank == 0:
        forced_curve(comm=MPI.COMM_SELF).solve()
    group = WORLD.Split(WORLD.rank // 2)
    for a, options in (
        (0.1 + 0.1 * (WORLD.rank // 2), {"comm": group}),
        (0.3 + 0.1 * WORLD.rank, {"comm": MPI.COMM_SELF, "engine": "scipy"}),
        (0.7, {}),
    ):
        mean_squares.append((a, forced_curve(a=a, **options).solve()["square"]))
    group.Free()
    report(mean_squares)


def late_options():
    """Pass options to a PETSc that has already started."""
    choose_engine("petsc")
    options = ["-ksp_type", "bcgs", "-ksp_view", "-log_view"]
    forced_curve(engine=choose_engine("petsc", options=options)).solve()


def threads():
    """Report the threads that the environment asks for, and the most that any library has."""
    from threadpoolctl import threadpool_info

    choose_engine("petsc")
    report([os.environ["OMP_NUM_THREADS"], max(pool["num_threads"] for pool in threadpool_info())])


def rank_counts(*counts):
    """A curve and a torus on the first ranks of the world, for each count."""
    from torus.jobs.building import build_job_problem
    from torus.jobs.reading import read_job

    rows = []
    for count in map(int, counts):
        comm = WORLD.Split(0 if WORLD.rank < count else MPI.UNDEFINED)
        if comm:
            engine = choose_engine("petsc", comm)
            curve = read_job("golden-curve", ["parameters.r2=-0.3", "solve.q=233"])
            flow = read_job("forced-van-der-pol", ["solve.q=21", "solve.intervals=12"])
            # Some MPIs spin while they wait, which makes many ranks on few cores slow.
            jobs = (curve, flow) if count <= 3 else (curve,)
            rows.append([dict(build_job_problem(job, engine).solve().row) for job in jobs])
        Ranks(WORLD).meet()
    report(rows)


def peak_memory():
    """The peak of NumPy's allocations in a solve, on one rank and on each of all."""
    import tracemalloc

    from torus.jobs.building import build_job_problem
    from torus.jobs.reading import read_job

    def peak(comm, q):
        job = read_job("golden-curve", ["parameters.r2=-0.1", f"solve.q={q}"])
        problem = build_job_problem(job, choose_engine("petsc", comm))
        tracemalloc.start()
        dict(problem.solve().row)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    q = 121_393  # A third of it is still eliminated in pieces, as the whole is.
    peak(WORLD, q)  # Compiling and importing allocate too.
    together = peak(WORLD, q)
    report([together, peak(MPI.COMM_SELF, q) if WORLD.rank == 0 else None])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
