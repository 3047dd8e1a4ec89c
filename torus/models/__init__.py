"""Dynamical models: their names, their functions and the derivatives of those.

A `Model` checks its `arguments`, and makes each `Function` in its `scope`, from `text` or from
`python`. `vectors` does the same for states that are vectors, and `delays` and `history` add the
past. `periodicity` and `conservation` test what a model claims.
"""

from torus.models.expressions.values import constant, evaluate, names_in
from torus.models.function import Function
from torus.models.model import Flow, Map, Model
from torus.models.python import python_function
from torus.models.text import text_function

__all__ = [
    "Flow",
    "Function",
    "Map",
    "Model",
    "constant",
    "evaluate",
    "names_in",
    "python_function",
    "text_function",
]
