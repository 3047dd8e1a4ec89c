"""The `torus` command.

Importing this package must not import NumPy. Its threads have to be limited before it loads, and
the help should appear at once. Of the processes of a launch, only one prints: the *speaker*.
"""

import contextlib
import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from torus_solvers.errors import TorusError
from torus_solvers.parallel.processes import (
    exit_status,
    is_speaker,
    let_speaker_finish,
    limit_threads,
)

from torus.cli.arguments import parse
from torus.cli.commands import COMMANDS
from torus.cli.output import complain


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of this process, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Greek letter must not end a run whose log has a narrower encoding.
            stream.reconfigure(errors="backslashreplace")
    status = _run_command(sys.argv[1:] if argv is None else argv)
    try:
        sys.stdout.flush()
    except OSError:
        # Python would try again at exit, and change the exit status.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if status:
        let_speaker_finish()
    return status


def _run_command(argv: Sequence[str]) -> int:
    """Run a command, and turn each expected exception into a message and an exit status."""
    try:
        args = _parse_with_one_voice(argv)
    except SystemExit as request:
        return int(request.code or 0)
    try:
        limit_threads()
        return COMMANDS[args.command](args)
    except TorusError as error:
        complain(str(error))
        return exit_status(error)
    except MemoryError as error:
        complain(f"Out of memory: {error}. Use more ranks and nodes, or a smaller mesh.")
        return exit_status(error)
    except BrokenPipeError:
        # The reader, such as `head`, has had all that it wants.
        return 0
    except KeyboardInterrupt as error:
        complain("Interrupted.")
        return exit_status(error)


def _parse_with_one_voice(argv: Sequence[str]) -> Namespace:
    """Parse the arguments on every rank, while only one prints the help or a mistake."""
    if is_speaker():
        return parse(argv)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return parse(argv)
