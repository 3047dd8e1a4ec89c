"""The key `model.python = "file.py:name"`: the one place where a job runs the user's code."""

import hashlib
import sys
import traceback
import types
from pathlib import Path

from torus_solvers.errors import InputError

from torus.formats.names import quoted, suggestion
from torus.formats.text import read_bytes
from torus.models import Model

# Bytes. A larger file is data that was named by mistake, and is not read into memory.
LARGEST_SOURCE = 16 * 2**20


def split_reference(reference: str) -> tuple[Path, str]:
    """Return the file and the name in "file.py:name". Raises InputError for any other form."""
    file, _, name = reference.rpartition(":")
    name = name.strip()
    if not file or not name.isidentifier():
        raise InputError(f'model.python: expected "file.py:name", not {quoted(reference)}.')
    return Path(file), name


def load_model(path: Path, name: str) -> tuple[Model, str]:
    """Run a Python file, and return the model that it defines and the file's text.

    `name` is a model in that file, or a function of no arguments that returns one. Raises
    InputError if it is neither, or if the file raises an exception.
    """
    try:
        source = read_bytes(path, LARGEST_SOURCE)
    except InputError as error:
        raise InputError(f"model.python: {error}") from None
    namespace = vars(_register_module(path))
    try:
        exec(compile(source, str(path), "exec"), namespace)
        definition = namespace.get(name)
        model = definition() if callable(definition) else definition
    except (Exception, SystemExit) as error:
        place = _place_of_error(error, path, name)
        raise InputError(
            f"model.python: {place} raised {type(error).__name__}: {error}\n"
            f"'{name}' must be a Map or a Flow, or a function of no arguments that returns one."
        ) from error
    if name not in namespace:
        candidates = [
            key for key, value in namespace.items() if isinstance(value, Model | types.FunctionType)
        ]
        advice = suggestion(name, candidates)
        raise InputError(f"model.python: {path.name} has no '{name}'. {advice}")
    if not isinstance(model, Model):
        raise InputError(f"model.python: '{name}' gives {quoted(model)}, not a Map or a Flow.")
    return model, source.decode(errors="replace")


def _register_module(path: Path) -> types.ModuleType:
    """Return an empty module in which to run the file, known to Python's import system."""
    # The name comes from the whole path, so that two files called model.py do not collide.
    digest = hashlib.sha256(bytes(path)).hexdigest()[:16]
    module = types.ModuleType(f"torus_model_{digest}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Last on the path, so that the file finds its neighbours but they hide no installed package.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    return module


def _place_of_error(error: BaseException, path: Path, name: str) -> str:
    """Return words for the innermost line of the user's file that an exception passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path.name}, line {lines[-1]}," if lines else f"{path.name}:{name}"
