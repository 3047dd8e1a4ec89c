"""The compile cache under races, edits, damage and folders that cannot be written."""

import math
import sys

import pytest
from conftest import run_process

CALLER = """
import sys
import numpy as np
from callee import scaled
from torus_solvers.jit.kernels import kernel
from torus_solvers.parallel.launchers import launch

@kernel
def total(x):
    return scaled(x.sum())

kinds = np.roll(["f8", "i4", "f4"], launch().rank)
values = [float(total(np.arange(4).astype(kind))) for kind in kinds]
sys.stdout.write(f"{max(values)},{min(values)},{len(total.stats.cache_misses)} ")
"""
CALLEE = """
from torus_solvers.jit.kernels import kernel
FACTOR = {}

@kernel
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def program(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    return [sys.executable, "-B", tmp_path / "caller.py"]


def test_racing_ranks_compile_each_signature_once(tmp_path, program, mpirun):
    output = mpirun(3, *program, env={"TORUS_CACHE_DIR": str(tmp_path / "cache")}).stdout
    results = [entry.rsplit(",", 1) for entry in output.split()]
    assert [values for values, _ in results] == ["12.0,12.0"] * 3
    assert sum(int(compiled) for _, compiled in results) == 3
    assert {path.suffix for path in (tmp_path / "cache/kernels").iterdir()} == {".bin"}


@pytest.mark.slow
def test_damage_and_edits_in_another_file_cause_a_recompilation(tmp_path, program):
    env = {"TORUS_CACHE_DIR": str(tmp_path / "cache")}
    run_process(program, env=env)
    entry = next(tmp_path.rglob("total-*.bin"))
    spoilt = bytearray(entry.read_bytes())
    spoilt[len(spoilt) // 4] ^= 1
    entry.write_bytes(spoilt)
    assert run_process(program, env=env).stdout == "12.0,12.0,1 "
    assert entry.read_bytes() != spoilt
    (tmp_path / "callee.py").write_text(CALLEE.format(3))
    assert run_process(program, env=env).stdout == "18.0,18.0,3 "


@pytest.mark.slow
def test_a_read_only_cache_is_read_and_none_is_needed(tmp_path, program):
    env = {"TORUS_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    run_process(program, env=env)
    # Root may write anywhere, so permissions cannot stand in for a read-only mount.
    program[-1].write_text("import os; os.access = lambda *_: False\n" + CALLER)
    assert run_process(program, env=env).stdout == "12.0,12.0,0 "
    env["TORUS_CACHE_DIR"] = str(tmp_path / "callee.py")
    assert run_process(program, env=env).stdout == "12.0,12.0,3 "


OTHER_NUMBA = """
import numba.core.serialize
dumps = vars(numba.core.serialize).pop("dumps")
import torus_solvers.jit.cache as cache
assert not cache._hooks_fit()
numba.core.serialize.dumps = dumps
import numpy as np
import torus
model = torus.Map(["x"], ["a*sin(x)"], {"a": 0.5})
print(model.rhs.value(np.ones((1, 1)), np.array([2.0]))[0, 0])
"""


@pytest.mark.slow
def test_numbas_own_cache_serves_where_its_hooks_differ(tmp_path):
    env = {"TORUS_CACHE_DIR": str(tmp_path / "ours"), "NUMBA_CACHE_DIR": str(tmp_path / "theirs")}
    env["NUMBA_DEBUG_CACHE"] = "1"
    first, second = (run_process([sys.executable, "-c", OTHER_NUMBA], env=env).stdout for _ in "12")
    assert "data saved" in first and "data loaded" in second and "data saved" not in second
    assert float(first.split()[-1]) == float(second.split()[-1]) == pytest.approx(2 * math.sin(1))
    assert not list(tmp_path.rglob("*.bin"))
