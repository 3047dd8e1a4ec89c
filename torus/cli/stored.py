"""For commands that work on a stored run, and may therefore load its job's `model.python`."""

from argparse import Namespace
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine

from torus.cli.output import complain
from torus.jobs.tasks import stored_job
from torus.storage.code import Code
from torus.storage.folder import Folder
from torus.storage.runs import Run, open_run, read_contents


def engine_of(args: Namespace) -> Engine:
    return choose_engine(args.engine, None, args.petsc_options)


def run_of(args: Namespace, engine: Engine, needs_model: bool = True) -> Run:
    """The run in `args.folder`, with its model. Collective."""
    folder = Folder(args.folder)
    contents = engine.ranks.on_root(lambda: read_contents(folder))
    info, model = contents[0], None
    if info.get("source") == "job" and "python" in info["job"].get("model", {}):
        try:
            model = stored_job(info, folder.path).model
        except InputError as error:
            if needs_model:
                raise
            complain(f"warning: {error} What needs the model is left out.")
        if not needs_model and engine.ranks.max(model is None):
            model = None
    return open_run(folder, contents, lambda: engine, Code(model))


def point_of(run: Run, step: int | None) -> Any:
    """The point `step`. By default the last one that is stored: of a ladder, its highest rung."""
    if step is not None:
        return run[step]
    branch = run.rungs if run.rungs.stored_steps else run
    return branch[max(branch.stored_steps, default=-1)]
