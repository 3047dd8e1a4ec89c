"""Imports point one way: from each layer to those below it, and never in a circle."""

import ast
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from conftest import run_process
from locations import ROOT

import torus
from torus.discretization.catalogue import DISCRETIZATIONS

LAYERS = (
    *("version", "formats", "models", "simulation", "stepping", "invariants", "stability"),
    *("discretization", "segments", "settings", "problems", "bifurcations", "starts", "results"),
    *("branches", "storage", "builders", "jobs", "api", "report", "cli", "__main__"),
)
SOLVER_LAYERS = ("arrays", "errors", "pickling", "jit", "parallel", "linear", "eigen", "nonlinear")
IMPORTING_CALLS = ("import_module", "__import__")
PACKAGES = {"torus": ROOT / "torus", "torus_solvers": ROOT / "solvers" / "torus_solvers"}
MODULES = {
    ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in PACKAGES.values()
    for path in folder.rglob("*.py")
}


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


def test_each_layer_imports_only_those_below_it():
    assert {path.stem for path in PACKAGES["torus"].glob("[!_]*")} - {"py"} <= set(LAYERS)
    offences = [
        (path, name)
        for path, name in imports_under(PACKAGES["torus"])
        if name[0] == "torus" and path != Path("__init__.py")
        if name[1:2] not in ([one] for one in LAYERS[: LAYERS.index(Path(path.parts[0]).stem) + 1])
    ]
    assert offences == []


def test_the_solvers_are_layered_too():
    offences = [
        (path, name)
        for path, name in imports_under(PACKAGES["torus_solvers"])
        if name[0] == "torus_solvers"
        if SOLVER_LAYERS.index(name[1]) > SOLVER_LAYERS.index(Path(path.parts[0]).stem)
    ]
    assert offences == []


def test_only_the_catalogue_imports_a_discretization_from_outside_its_folder():
    folders = {path.parent.name for path in PACKAGES["torus"].glob("discretization/*/__init__.py")}
    assert folders == DISCRETIZATIONS.keys()
    importers = {
        str(path)
        for path, name in imports_under(PACKAGES["torus"])
        if name[:2] == ["torus", "discretization"] and name[2] in folders
        if path.parts[:2] != ("discretization", name[2])
    }
    assert importers == {"discretization/catalogue.py"}


def questions_of_kind(source):
    """The lines that compare with a discretization's name, or read the name in its settings."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare | ast.MatchValue):
            constants = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
            if DISCRETIZATIONS.keys() & set(constants):
                yield node.lineno
        elif isinstance(node, ast.Attribute) and ast.unparse(node).endswith("settings.name"):
            yield node.lineno


def test_nothing_outside_the_discretizations_asks_which_one_it_has():
    offences = [
        (module, line)
        for module, path in MODULES.items()
        if not module.startswith("torus.discretization")
        for line in questions_of_kind(path.read_text(encoding="utf-8"))
    ]
    assert offences == []


@pytest.mark.parametrize(
    "source", ["name == 'fourier'", "x in ('collocation',)", "a.settings.name"]
)
def test_such_a_question_is_seen(source):
    assert list(questions_of_kind(source)) == [1]


def test_only_the_pencil_factors_the_matrices_of_a_large_model():
    private = ("torus_solvers.linear.shifted.", "torus_solvers.linear.multigrid.")
    sparse_solvers = ("pyamg", "scipy.sparse.linalg.sp", "scipy.sparse.linalg.factorized")
    importers = {
        str(path)
        for package, banned in (("torus", private + sparse_solvers), ("torus_solvers", private))
        for path, name in imports_under(PACKAGES[package])
        if ".".join(name).startswith(banned)
    }
    assert importers == {"linear/pencil.py", "linear/multigrid.py", "linear/balancing.py"}


def test_no_import_of_our_own_is_hidden_in_a_call():
    """Only the public names load that way. Other calls must spell out a library's name."""
    hiding = set()
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(IMPORTING_CALLS):
                name = getattr(node.args[0], "value", None)
                if not isinstance(name, str) or name.startswith(("torus", ".")):
                    hiding.add(module)
    assert hiding == {"torus"}


def test_the_tests_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    solvers = PACKAGES["torus_solvers"]
    mirrored = {
        path.parent.relative_to(PACKAGES["torus"])
        for path in MODULES.values()
        if not path.is_relative_to(solvers)
    }
    mirrored |= {Path("solvers", path.name) for path in solvers.iterdir()}
    assert folders - mirrored == {Path("project")}


def test_no_files_import_each_other_even_for_types_or_inside_functions():
    def imported(path):
        package = ".".join(path.parent.parts[len(ROOT.parts) :]).removeprefix("solvers.")
        for name in imported_names(path.read_text(encoding="utf-8"), package):
            yield name if name in MODULES else name.rpartition(".")[0]

    graph = {module: set(imported(path)) & set(MODULES) for module, path in MODULES.items()}
    assert "torus.branches.driver" in graph["torus.builders.problem"]
    TopologicalSorter(graph).prepare()


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values())
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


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


def test_the_command_line_starts_without_numpy():
    """Threads are limited before it loads, and the help appears at once."""
    run_process([sys.executable, "-c", "import sys, torus.cli; assert 'numpy' not in sys.modules"])
