"""Models whose states are vectors, with constant arrays and mass matrices.

`layout` places the states among the n components. A `vocabulary` holds the `arrays`, and turns
texts into `formulas`, which `text` evaluates and differentiates. `python` wraps a user's function,
whose sparsity `patterns` finds. `explicit` removes a small model's mass matrix.
"""
