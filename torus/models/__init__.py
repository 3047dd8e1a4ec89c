"""Dynamical models: their names, their functions and the derivatives of those."""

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
