"""Settings for the whole suite, and fixtures that start MPI jobs and the command line."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from locations import SUPPORT

# BLAS reads these once, when NumPy is first imported.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

# Kernels that start in Python round otherwise, and some tests compare runs bit by bit.
os.environ["TORUS_ALWAYS_COMPILE"] = "1"

# Programs that the tests start import the same helpers as the tests do.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(SUPPORT), os.getenv("PYTHONPATH")]))

# MPI_Init adds variables that would make a child take itself for a part of this process's job.
ENVIRONMENT_BEFORE_MPI = dict(os.environ)

# Other launchers ignore these, where they would refuse the equivalent flags.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    # Otherwise MPICH spins, and each collective of three ranks on two cores takes a time slice.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20",
}

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--quick"):
        return
    left_out = [item for item in items if is_slow(item)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if not is_slow(item)]


def is_slow(item):
    """Every test that starts processes is, since each must import and load its kernels."""
    return "mpirun" in item.fixturenames or item.get_closest_marker("slow") is not None


def refuse_skip(report, config):
    if report.skipped and config.getoption("--no-skips", default=False):
        report.outcome = "failed"
        report.longrepr = f"Every test must run, but this one was skipped: {report.longrepr}"
        vars(report).pop("wasxfail", None)
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return refuse_skip((yield), collector.config)


def stop_process_group(process):
    """Ranks have process groups of their own, so the launcher gets the chance to end them first."""
    with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(process.pid, signal.SIGTERM)
        process.wait(timeout=5)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def run_process(argv, timeout=300, check=True, env=None, cwd=None):
    """Run to the end and capture the output as text. `env` adds to the clean environment."""
    argv = [str(argument) for argument in argv]
    with subprocess.Popen(
        argv,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        env=ENVIRONMENT_BEFORE_MPI | MPI_SETTINGS | (env or {}),
        cwd=cwd,
        start_new_session=True,
    ) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired as expired:
            stop_process_group(process)
            output = b"".join(filter(None, (expired.stdout, expired.stderr)))
            pytest.fail(f"{argv} ran past {timeout} s\n{output.decode(errors='replace')}")
        except BaseException:
            stop_process_group(process)
            raise
    if check and process.returncode != 0:
        pytest.fail(f"{argv} exited with status {process.returncode}\n{stdout}\n{stderr}")
    return subprocess.CompletedProcess(argv, process.returncode, stdout, stderr)


class Launcher:
    """`mpirun(ranks, *argv)` runs a job; `command(ranks)` and `env` let a test start its own."""

    @property
    def env(self):
        return ENVIRONMENT_BEFORE_MPI | MPI_SETTINGS

    def command(self, ranks):
        # An MPI installed beside the interpreter is the one that its mpi4py loads.
        path = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
        if path is None:
            pytest.fail("There is no mpiexec. Run the tests with scripts/test.sh.")
        return [path, "-n", str(ranks)]

    def __call__(self, ranks, *argv, timeout=300, check=True, env=None, cwd=None):
        return run_process([*self.command(ranks), *argv], timeout, check, env, cwd)


@pytest.fixture(scope="session")
def mpirun():
    return Launcher()


@pytest.fixture(scope="session")
def cli(mpirun):
    """`cli(*args, ranks=None)` runs `python -m torus`, with the keywords of `mpirun`."""

    def run(*args, ranks=None, **options):
        launcher = [] if ranks is None else mpirun.command(ranks)
        return run_process([*launcher, sys.executable, "-m", "torus", *args], **options)

    return run
