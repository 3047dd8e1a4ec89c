"""Paths as a job file gives them."""

import os
from pathlib import Path


def absolute_path(path: Path, folder: Path) -> Path:
    """Return the real path of a file that a job in `folder` names.

    Backslashes separate folders, as on Windows, unless a file has that very name.
    """
    written = os.path.expanduser(path)
    if not os.path.lexists(folder / written):
        written = written.replace("\\", "/")
    return Path(os.path.realpath(folder / written))
