"""Imports point one way: scripts → public names → jobs and files → mathematics → solvers."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torus

ROOT = Path(__file__).resolve().parents[1]
OUTER = {"jobs", "storage", "report", "cli", "api", "__init__", "__main__"}


def imported_names(source, package=""):
    """Absolute dotted names of all that `source` imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def names_used_by_script(source):
    """Imported names, and attributes taken from `torus` under any alias."""
    nodes = list(ast.walk(ast.parse(source)))
    aliases = {n.asname or n.name for n in nodes if isinstance(n, ast.alias) and n.name == "torus"}
    yield from imported_names(source)
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in aliases:
            yield f"torus.{node.attr}"


def imports_under(folder):
    """(path within `folder`, parts of an imported name) for a whole top-level package."""
    paths = sorted(folder.rglob("*.py"))
    assert paths
    for path in paths:
        package = ".".join(path.parent.relative_to(folder.parent).parts)
        for name in imported_names(path.read_text(encoding="utf-8"), package):
            yield path.relative_to(folder), name.split(".")


def test_solvers_never_import_torus():
    imports = imports_under(ROOT / "solvers" / "torus_solvers")
    assert [(path, name) for path, name in imports if name[0] == "torus"] == []


def test_mathematics_imports_only_mathematics():
    # A name taken from `torus` itself could come from any layer, so it counts as outer.
    mathematics = {path.stem for path in (ROOT / "torus").iterdir()} - OUTER
    offences = [
        (path, name)
        for path, name in imports_under(ROOT / "torus")
        if Path(path.parts[0]).stem in mathematics
        and name[0] == "torus"
        and not mathematics.intersection(name[1:2])
    ]
    assert offences == []


def test_scripts_use_only_public_names():
    public = {"torus", "torus.__version__"}
    public |= {f"torus.{name}" for name in getattr(torus, "__all__", ())}
    offences = [
        (path.name, name)
        for path in (ROOT / "scripts").rglob("*.py")
        if not path.is_relative_to(ROOT / "scripts" / "benchmarks")
        for name in names_used_by_script(path.read_text(encoding="utf-8"))
        if name.split(".")[0] in ("torus", "torus_solvers") and name not in public
    ]
    assert offences == []


@pytest.mark.parametrize(
    "source",
    [
        "import torus.jobs as j",
        "from torus import jobs",
        "from .. import jobs",
        "def late():\n    from .. import jobs as j",
    ],
)
def test_every_spelling_of_an_import_is_seen(source):
    assert list(imported_names(source, "torus.models")) == ["torus.jobs"]


def test_attributes_are_seen_through_an_alias():
    assert "torus.jobs" in names_used_by_script("import torus as t\nt.jobs.read()")
