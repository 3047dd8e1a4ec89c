"""Values in the form in which they are written as JSON."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np


def json_compatible(value: Any, strict: bool = False) -> Any:
    """Return the value in JSON's types: arrays and tuples as lists, and keys and paths as strings.

    With `strict`, a number that is not finite becomes None. Other types are left as they are.
    """
    if isinstance(value, float):
        return None if strict and not math.isfinite(value) else float(value)
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, (list, tuple)):
        return [json_compatible(entry, strict) for entry in value]
    if isinstance(value, (np.ndarray, np.generic)):
        holds_floats = value.dtype.char in "efd"
        # A visit to each entry is slow, so it is made only where an entry may have to change.
        if value.dtype.hasobject or (strict and holds_floats):
            return json_compatible(value.tolist(), strict)
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_compatible(entry, strict) for key, entry in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value
