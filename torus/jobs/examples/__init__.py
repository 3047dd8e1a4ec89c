"""The built-in job files, which lie beside this module as NAME.toml."""

from pathlib import Path

from torus_solvers.errors import InputError

from torus.formats.names import quoted, suggestion

_FOLDER = Path(__file__).parent
# An entry of [arrays] that starts so names a built-in array, and not a file. See arrays.py.
EXAMPLE_ARRAY = "example:"


def example_names() -> list[str]:
    """Return the names of the examples, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_text(name: str) -> str:
    """Return the job file of an example. Raises InputError if there is none of that name."""
    require_example(name)
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def example_summary(name: str) -> str:
    """Return the comment on an example's first line."""
    first_line, _, _ = example_text(name).partition("\n")
    return first_line.lstrip("# ")


def require_example(name: str) -> None:
    """Raise InputError, with the nearest name, if there is no such example."""
    if name not in example_names():
        raise InputError(f"There is no example {quoted(name)}. {suggestion(name, example_names())}")
