"""The doctor's test of the MPI launcher: start two ranks, and add the number 1 across them.

A launcher of another MPI than PETSc's starts two processes that each believe to be alone. So the
test passes only if both ranks find the sum 2.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from torus.cli.findings import FAULT, NOTE, OK, Finding

# A launcher that takes longer is taken to hang. This allows for imports from a slow file server.
LAUNCH_SECONDS = 45
# The time that a launcher is given to end its ranks, after each signal.
GRACE_SECONDS = 5
# Characters of a failed launcher's output that are shown. It can print pages.
LONGEST_QUOTE = 400

_BATCH_ADVICE = (
    "Where only the batch system may start ranks, run `srun -n 2 torus doctor` in a job."
)
# Each rank prints this mark, and then in JSON its sum or the reason why PETSc refused to start.
_ANSWER_MARK = "torus-probe "
_PROBE = f"""
import json
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.errors import InputError
try:
    ranks = choose_engine("petsc").ranks
    answer = int(ranks.sum(1.0))
except InputError as error:
    answer = str(error)
print({_ANSWER_MARK!r} + json.dumps(answer) + "\\n", end="", flush=True)
"""


def check_launcher(environment: dict[str, str]) -> Finding:
    """Try two ranks with the launcher that a shell with this environment would find."""
    launcher = _find_launcher(environment)
    if launcher is None:
        remedy = f"Load the MPI module that PETSc was built with. {_BATCH_ADVICE}"
        return Finding(NOTE, "launcher", "There is no mpirun or mpiexec on the path.", remedy)
    output = _output_of([launcher, "-n", "2", sys.executable, "-c", _PROBE], environment)
    if output is None:
        text = f"{launcher} did not finish two ranks in {LAUNCH_SECONDS} s."
        remedy = f"Check that the host's name resolves. {_BATCH_ADVICE}"
        return Finding(FAULT, "launcher", text, remedy)
    return judge_output(launcher, output)


def judge_output(launcher: str, output: str) -> Finding:
    """Return the verdict on what the launcher and its two ranks printed."""
    lines = output.splitlines()
    marked = [line for line in lines if line.startswith(_ANSWER_MARK)]
    answers = [json.loads(line.removeprefix(_ANSWER_MARK)) for line in marked]
    if answers == [2, 2]:
        return Finding(OK, "launcher", f"{launcher} starts two ranks that reach each other.")
    refusal = next((answer for answer in answers if isinstance(answer, str)), None)
    if refusal:
        return Finding(FAULT, "launcher", f"With {launcher}: {refusal}")

    if "as root" in output:
        remedy = "Activate .venv, or export OMPI_ALLOW_RUN_AS_ROOT{,_CONFIRM}=1."
    elif "not enough slots" in output:
        remedy = "Ask for at least two cores, or give mpirun --oversubscribe."
    else:
        remedy = f"Put the mpirun of PETSc's own MPI first on the path. {_BATCH_ADVICE}"
    # Open MPI frames its messages with lines of dashes.
    words = [word for line in lines if line.strip("- ") for word in line.split()]
    quote = " ".join(words)[:LONGEST_QUOTE]
    text = f"{launcher} did not run two ranks as one job: {quote}"
    return Finding(FAULT, "launcher", text, remedy)


def _find_launcher(environment: dict[str, str]) -> str | None:
    """Return the path of mpirun or else mpiexec, from PATH or from beside this Python."""
    search_path = os.pathsep.join([environment.get("PATH", ""), str(Path(sys.executable).parent)])
    return shutil.which("mpirun", path=search_path) or shutil.which("mpiexec", path=search_path)


def _output_of(command: list[str], environment: dict[str, str]) -> str | None:
    """Return all that a command prints, or why it cannot start, or None if it runs out of time."""
    try:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,
        )
    except OSError as error:
        return str(error)
    with process:
        try:
            output, _ = process.communicate(timeout=LAUNCH_SECONDS)
            return output
        except subprocess.TimeoutExpired:
            return None
        finally:
            _end_process_group(process)


def _end_process_group(process: subprocess.Popen[str]) -> None:
    """End a process that leads its own group, with its children, if it is still running."""
    # A launcher needs the gentler signal first, to end its ranks.
    for number in (signal.SIGTERM, signal.SIGKILL):
        if process.poll() is None:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, number)
                process.wait(GRACE_SECONDS)
