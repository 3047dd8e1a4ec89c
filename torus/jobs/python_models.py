"""`model.python`: the one place where a job runs the user's code."""

import hashlib
import sys
import traceback
import types
from pathlib import Path

from torus_solvers.errors import InputError

from torus.formats.names import shown, suggestion
from torus.formats.text import read_bytes
from torus.models import Model

_LARGEST_SOURCE = 16 * 2**20


def split_reference(reference: str) -> tuple[Path, str]:
    file, _, name = reference.rpartition(":")
    if not file or not name.strip().isidentifier():
        raise InputError(f'model.python: expected "file.py:name", not {shown(reference)}.')
    return Path(file), name.strip()


def load_model(path: Path, name: str) -> tuple[Model, str]:
    """The model that `name` is, or returns when called, and the text of its file."""
    try:
        source = read_bytes(path, _LARGEST_SOURCE)
    except InputError as error:
        raise InputError(f"model.python: {error}") from None
    module = types.ModuleType("torus_model_" + hashlib.sha256(bytes(path)).hexdigest()[:16])
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Last on the path, so that the file finds its neighbours but they hide no installed package.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(source, str(path), "exec"), module.__dict__)
        found = module.__dict__.get(name)
        model = found() if callable(found) else found
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f"{path.name}, line {frames[-1].lineno}," if frames else f"{path.name}:{name}"
        raise InputError(
            f"model.python: {place} raised {type(error).__name__}: {error}\n"
            f"'{name}' must be a Map or a Flow, or a function of no arguments that returns one."
        ) from error
    if name not in module.__dict__:
        names = [k for k, v in vars(module).items() if isinstance(v, Model | types.FunctionType)]
        raise InputError(f"model.python: {path.name} has no '{name}'. {suggestion(name, names)}")
    if not isinstance(model, Model):
        raise InputError(f"model.python: '{name}' gives {shown(model)}, not a Map or a Flow.")
    return model, source.decode(errors="replace")
