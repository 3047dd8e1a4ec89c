"""The `torus` command."""

import contextlib
import io
import os
import sys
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
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    status = _status(sys.argv[1:] if argv is None else argv)
    try:
        sys.stdout.flush()
    except OSError:
        # Python would try again at exit, and change the exit status.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if status:
        let_speaker_finish()
    return status


def _status(argv: Sequence[str]) -> int:
    try:
        with contextlib.ExitStack() as stack:
            if not is_speaker():
                stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
            args = parse(argv)
    except SystemExit as leaving:
        return int(leaving.code or 0)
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
        return 0
    except KeyboardInterrupt as error:
        complain("Interrupted.")
        return exit_status(error)
