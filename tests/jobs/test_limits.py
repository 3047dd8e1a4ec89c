"""Limits on size, the memory estimate, and dry runs."""

import sys
import tracemalloc

import pytest
from conftest import run_process
from torus_solvers.errors import InputError
from torus_solvers.linear import limits
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel import memory

import torus
from torus.jobs.building import build_job_problem
from torus.jobs.reading import read_job
from torus.jobs.sizing import dry_run

GB = 10**9


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes the files of a node with 100 GB free."""
    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_largest_granted", 0)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write({"proc/meminfo": f"MemAvailable: {100 * GB // 1024} kB"})
    return write


VERSION_1 = {
    "proc/self/cgroup": "4:memory:/job/task\n0::/",
    "cgroup/memory/job/memory.limit_in_bytes": 4 * GB,
    "cgroup/memory/job/memory.usage_in_bytes": 3 * GB,
    "cgroup/memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/job/task",
    "cgroup/job/task/memory.max": "max",
    "cgroup/job/memory.max": 4 * GB,
    "cgroup/job/memory.current": 3 * GB,
    "cgroup/job/memory.stat": f"inactive_file {GB}",
}
THROTTLED = [
    VERSION_2 | {"cgroup/job/memory.max": most, "cgroup/job/memory.high": high}
    for most, high in (("max", 4 * GB), (9 * GB, 4 * GB), (4 * GB, 9 * GB), (4 * GB, "max"))
]


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2, *THROTTLED])
def test_a_limit_on_an_enclosing_control_group_counts(system, files):
    method = Method(choose_engine("scipy"))
    fitting = 2 * GB // limits.bytes_per_link(2, 2, method)
    limits.check_room(2 * fitting, 2, 2, method)
    system(files)
    limits.check_room(fitting, 2, 2, method)
    for links, extra in ((fitting + 1, 0), (fitting, 100)):
        with pytest.raises(InputError, match="only 2.0 GB is free under the job's memory limit"):
            limits.require_room(links, 2, 2, method, extra)


def test_memory_held_for_an_earlier_mesh_is_not_counted_twice(system):
    method = Method(choose_engine("scipy"))
    links = 80 * GB // limits.bytes_per_link(2, 2, method)
    limits.require_room(links, 2, 2, method)
    system({"proc/meminfo": f"MemAvailable: {30 * GB}", "proc/self/status": f"RssAnon: {70 * GB}"})
    limits.require_room(links, 2, 2, method)
    with pytest.raises(InputError, match="would fit"):
        limits.require_room(2 * links, 2, 2, method)


def test_the_index_width_is_checked_before_memory():
    method = Method(choose_engine("petsc"))
    with pytest.raises(InputError, match="64-bit-indices"):
        limits.require_room(method.engine.largest_index // 2 + 1, 2, 0, method)


CHECK = """
import resource
from torus_solvers.linear import limits
from torus_solvers.parallel import memory
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.linear.engines.base import Method
method = Method(choose_engine())
{}
limits.require_room(10**7, 2, 2, method)
"""


def test_ulimit_counts():
    limit = "resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))"
    result = run_process([sys.executable, "-c", CHECK.format(limit)], check=False)
    assert "is free under ulimit -d" in result.stderr


def test_ranks_on_one_node_share_its_memory(mpirun):
    node = "memory._node = lambda: [int(0.7e7 * limits.bytes_per_link(2, 2, method))]"
    result = mpirun(2, sys.executable, "-c", CHECK.format(node), check=False)
    assert result.stderr.count("for 2 of the 2 ranks") == 1


def test_the_estimate_is_near_what_a_solve_allocates():
    # SciPy reserves a whole Krylov basis that it hardly touches, which tracing would count.
    engine = choose_engine("petsc")
    for q in (987, 46368):
        job = read_job("golden-curve", ["parameters.r2=-0.1", f"solve.q={q}"])
        tracemalloc.start()
        dict(build_job_problem(job, engine).solve().row)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 0.5 < peak / (q * limits.bytes_per_link(2, 2, Method(engine))) < 1.5


def test_a_dry_run_gives_both_meshes_and_starts_nothing(system, monkeypatch):
    monkeypatch.setattr("torus.starts.simulation.guess_from_simulation", None)
    engine = choose_engine("scipy")
    text = dry_run(read_job("langford", ["solve.intervals=10", "solve.max_q=100000000"]), engine)
    start, largest = (line.split() for line in text.splitlines()[2:4])
    assert (start[:2], start[3]) == (["start", "21"], "630")
    assert largest[3] == "3,000,000,000" and "cannot reach max_q" in text
    with pytest.raises(InputError, match="would fit"):
        dry_run(read_job("golden-curve", ["solve.q=1134903170"]), engine)


@pytest.mark.parametrize(
    ("job", "overrides", "message"),
    [
        ("golden-curve", ["solve.q=1000000000"], "Use q = 454127676"),
        ("golden-curve", ["solve.q=500000000"], "no mesh of about 500,000,000 points"),
        ("delayed-logistic", ["solve.q=1000000000"], "double precision"),
    ],
)
def test_a_q_that_cannot_be_honoured_is_refused(tmp_path, job, overrides, message):
    with pytest.raises(InputError, match=message):
        dry_run(read_job(job, overrides), choose_engine("scipy"))
    with pytest.raises(InputError, match=message):
        torus.run(job, tmp_path / "out", overrides=overrides, engine="scipy")
    assert not list(tmp_path.iterdir())


def test_python_refuses_such_a_q_unless_rho_can_leave_its_fraction():
    turn = [
        "(1.5 - (x^2 + y^2)/2)*(cos(a)*x - sin(a)*y)",
        "(1.5 - (x^2 + y^2)/2)*(sin(a)*x + cos(a)*y)",
    ]
    model = torus.Map(["x", "y"], turn, {"a": 1.885})
    start = {"guess": ["cos(2*pi*phi)", "sin(2*pi*phi)"], "engine": "scipy"}
    with pytest.raises(InputError, match="Use q = 454127676"):
        torus.curve(model, rho="golden", free="a", q=10**9, **start)
    held = torus.curve(model, rho=0.3, free="a", q=55, **start)
    assert held.solve()["mesh.q"] == 10
    assert held.follow("rho", 0.3012345)[-1]["mesh.q"] >= 55


def test_a_dry_run_names_the_q_that_will_be_used():
    engine = choose_engine("scipy")
    text = dry_run(read_job("golden-curve", ["solve.q=1000"]), engine)
    assert "q = 1,000 does not suit rho, so 1,597 will replace it" in text
    assert "replace" not in dry_run(read_job("golden-curve", ["solve.q=987"]), engine)
    assert "377 will replace" in dry_run(read_job("forced-map", ["solve.q=300"]), engine)
    rough = ["solve.q=233", "solve.rho=0.16"]
    assert (
        dry_run(read_job("delayed-logistic", rough), engine).split("start")[1].split()[0] == "233"
    )
