"""The built-in job files."""

from pathlib import Path

from torus_solvers.errors import InputError

from torus.formats.names import shown, suggestion

_FOLDER = Path(__file__).parent
EXAMPLE_ARRAY = "example:"


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_text(name: str) -> str:
    if name not in example_names():
        raise InputError(f"There is no example {shown(name)}. {suggestion(name, example_names())}")
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def example_summary(name: str) -> str:
    """The comment on the example's first line."""
    return example_text(name).partition("\n")[0].lstrip("# ")
