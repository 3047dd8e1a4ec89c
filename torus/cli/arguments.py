"""The arguments of every command, and their help."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from torus.version import __version__

EXIT_STATUS_HELP = (
    "Exit status: 0 done; 2 bad input or set-up; 3 stopped short for a numerical reason; "
    "75 interrupted with a checkpoint."
)
PETSC_HELP = (
    "PETSc's options follow a lone --, as in `-- -ksp_monitor`, or come from PETSC_OPTIONS."
)


def whole_number(text: str) -> int:
    """Return the integer in a text such as 832040, 832,040 or 1e6, or raise ValueError."""
    number = float(text.replace(",", ""))
    if not number.is_integer():
        raise ValueError(text)
    return int(number)


whole_number.__name__ = "whole number"  # argparse puts this name in its message.


def _add_engine(command: argparse.ArgumentParser) -> None:
    """Add --engine, and the help on the options that go to PETSc."""
    command.add_argument(
        "--engine", choices=("petsc", "scipy"), help="default: PETSc where it imports"
    )
    command.epilog = f"{PETSC_HELP} {EXIT_STATUS_HELP}"


def _add_wall_time(command: argparse.ArgumentParser) -> None:
    """Add --wall-time, for a command that can stop with a checkpoint."""
    command.add_argument(
        "--wall-time",
        metavar="TIME",
        help="stop with a checkpoint after this long: seconds, or [D-]HH:MM:SS",
    )


def _add_job(command: argparse.ArgumentParser) -> None:
    """Add the arguments that name a job, change it, and say where its run goes."""
    source = command.add_mutually_exclusive_group(required=True)
    source.add_argument("job", nargs="?", metavar="JOB.toml", help="a job file")
    source.add_argument("--example", metavar="NAME", help="a built-in job; see `torus example`")
    command.add_argument("--out", metavar="DIR", help="the folder to write (default: results/NAME)")
    command.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help="override a key of the job, as in solve.q=832040; may be repeated",
    )
    existing_run = command.add_mutually_exclusive_group()
    existing_run.add_argument(
        "--overwrite", action="store_true", help="replace a run that is in DIR"
    )
    existing_run.add_argument(
        "--resume", action="store_true", help="go on with a run of this very job, if DIR has one"
    )
    _add_wall_time(command)
    _add_engine(command)


def _add_point(command: argparse.ArgumentParser) -> None:
    """Add the arguments that name a stored point."""
    command.add_argument("folder", type=Path, metavar="DIR", help="the folder of a run")
    command.add_argument("--step", type=int, metavar="N", help="a stored point (default: the last)")
    _add_engine(command)


def _build_parser() -> argparse.ArgumentParser:
    """Return the parser of `torus`, with a subparser for each command."""
    parser = argparse.ArgumentParser(
        prog="torus",
        description="Invariant curves of maps and invariant tori of flows. "
        "Try `torus run --example golden-curve`.",
        epilog=EXIT_STATUS_HELP,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torus {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = add_command("run", "solve a job and follow its branch")
    _add_job(run)
    run.add_argument(
        "--dry-run", action="store_true", help="check the job and print its size, without solving"
    )

    example = add_command("example", "list the built-in jobs, or print one to start from")
    example.add_argument("name", nargs="?", metavar="NAME")

    resume = add_command("resume", "go on from the last checkpoint, on any number of ranks")
    resume.add_argument("folder", type=Path, metavar="DIR", help="the folder of a run or a ladder")
    _add_wall_time(resume)
    _add_engine(resume)

    ladder = add_command("ladder", "solve a job's last point on successive approximants of rho")
    _add_job(ladder)
    ladder.add_argument(
        "--max-q", type=whole_number, required=True, metavar="Q", help="the most points in phi"
    )

    spectrum = add_command("spectrum", "print the spectral diagnostics of a stored point as JSON")
    _add_point(spectrum)
    spectrum.add_argument("--eigenvalues", type=Path, metavar="FILE", help="write all eigenvalues")

    report = add_command(
        "report", "write DIR/report.html, or the bifurcation diagram of several runs"
    )
    _add_point(report)
    report.add_argument(
        "others", type=Path, nargs="*", metavar="DIR", help="more runs, for a diagram"
    )
    report.add_argument("--out", type=Path, metavar="FILE", help="write the page here")
    report.add_argument("--figures", type=Path, metavar="DIR", help="also save each figure here")
    report.add_argument("--format", choices=("png", "pdf"), default="png", help="of those figures")
    report.add_argument("--paraview", type=Path, metavar="FILE", help="export for ParaView")

    add_command("doctor", "check PETSc, MPI, the launcher, index width and threads")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line, without the program's name.

    The words after a lone -- are not parsed, and become `petsc_options` of the result. Like
    argparse, this raises SystemExit after it has printed the help or a mistake.
    """
    parser = _build_parser()
    if not argv:
        parser.print_help()
        parser.exit(2)
    separator = argv.index("--") if "--" in argv else len(argv)
    torus_words = list(argv[:separator])
    args, unknown = parser.parse_known_args(torus_words)
    if unknown:
        hint = f" {PETSC_HELP}" if any(map(_looks_like_petsc_option, torus_words)) else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}.{hint}")
    args.petsc_options = list(argv[separator + 1 :])
    _check_petsc_options(parser, args)
    return args


def _looks_like_petsc_option(word: str) -> bool:
    """Return whether a word has the form of -ksp_monitor: one dash, a letter, and an underscore."""
    return word.startswith("-") and word[1:2].isalpha() and "_" in word


def _check_petsc_options(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Refuse words after the lone -- that would be ignored without notice."""
    if args.petsc_options and "engine" not in args:
        parser.error(f"`torus {args.command}` takes no PETSc options.")
    # A flag that sets an attribute has that attribute's name, except for --set.
    torus_flags = {f"--{name.replace('_', '-')}" for name in vars(args)} | {"--set"}
    for word in args.petsc_options:
        flag, _, _ = word.partition("=")
        if flag in torus_flags:
            parser.error(f"{word} is an option of torus, so it must come before the lone --.")
