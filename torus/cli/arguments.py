"""The arguments of every command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from torus.version import __version__

STATUSES = (
    "Exit status: 0 done; 2 bad input or set-up; 3 stopped short for a numerical reason; "
    "75 interrupted with a checkpoint."
)
PETSC = "PETSc's options follow a lone --, as in `-- -ksp_monitor`, or come from PETSC_OPTIONS."


def whole_number(text: str) -> int:
    """Such as 832040, 832,040 or 1e6."""
    number = float(text.replace(",", ""))
    if not number.is_integer():
        raise ValueError(text)
    return int(number)


whole_number.__name__ = "whole number"  # argparse puts this name in its message.


def _add_engine(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--engine", choices=("petsc", "scipy"), help="default: PETSc where it imports"
    )
    command.epilog = f"{PETSC} {STATUSES}"


def _add_wall_time(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--wall-time",
        metavar="TIME",
        help="stop with a checkpoint after this long: seconds, or [D-]HH:MM:SS",
    )


def _add_job(command: argparse.ArgumentParser) -> None:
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
    found = command.add_mutually_exclusive_group()
    found.add_argument("--overwrite", action="store_true", help="replace a run that is in DIR")
    found.add_argument(
        "--resume", action="store_true", help="go on with a run of this very job, if DIR has one"
    )
    _add_wall_time(command)
    _add_engine(command)


def _add_point(command: argparse.ArgumentParser) -> None:
    command.add_argument("folder", type=Path, metavar="DIR", help="the folder of a run")
    command.add_argument("--step", type=int, metavar="N", help="a stored point (default: the last)")
    _add_engine(command)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torus",
        description="Invariant curves of maps and invariant tori of flows. "
        "Try `torus run --example golden-curve`.",
        epilog=STATUSES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torus {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = add("run", "solve a job and follow its branch")
    _add_job(run)
    run.add_argument(
        "--dry-run", action="store_true", help="check the job and print its size, without solving"
    )

    example = add("example", "list the built-in jobs, or print one to start from")
    example.add_argument("name", nargs="?", metavar="NAME")

    resume = add("resume", "go on from the last checkpoint, on any number of ranks")
    resume.add_argument("folder", type=Path, metavar="DIR", help="the folder of a run or a ladder")
    _add_wall_time(resume)
    _add_engine(resume)

    ladder = add("ladder", "solve a job's last point on successive approximants of rho")
    _add_job(ladder)
    ladder.add_argument(
        "--max-q", type=whole_number, required=True, metavar="Q", help="the most points in phi"
    )

    spectrum = add("spectrum", "print the spectral diagnostics of a stored point as JSON")
    _add_point(spectrum)
    spectrum.add_argument("--eigenvalues", type=Path, metavar="FILE", help="write all eigenvalues")

    report = add("report", "write DIR/report.html, or the bifurcation diagram of several runs")
    _add_point(report)
    report.add_argument(
        "others", type=Path, nargs="*", metavar="DIR", help="more runs, for a diagram"
    )
    report.add_argument("--out", type=Path, metavar="FILE", help="write the page here")
    report.add_argument("--figures", type=Path, metavar="DIR", help="also save each figure here")
    report.add_argument("--format", choices=("png", "pdf"), default="png", help="of those figures")
    report.add_argument("--paraview", type=Path, metavar="FILE", help="export for ParaView")

    add("doctor", "check PETSc, MPI, the launcher, index width and threads")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """What follows a lone -- is in `petsc_options`."""
    own = list(argv[: argv.index("--")] if "--" in argv else argv)
    parser = _parser()
    if not argv:
        parser.print_help()
        parser.exit(2)
    args, unknown = parser.parse_known_args(own)
    stray = [word for word in own if word.startswith("-") and word[1:2].isalpha() and "_" in word]
    if unknown:
        hint = f" {PETSC}" if stray else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}.{hint}")
    args.petsc_options = list(argv[len(own) + 1 :])
    if args.petsc_options and "engine" not in args:
        parser.error(f"`torus {args.command}` takes no PETSc options.")
    ours = {f"--{name.replace('_', '-')}" for name in vars(args)} | {"--set"}
    for word in args.petsc_options:
        if word.partition("=")[0] in ours:
            parser.error(f"{word} is an option of torus, so it must come before the lone --.")
    return args
