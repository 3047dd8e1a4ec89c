"""Fourier collocation in all angles, for large sparse models, delays and tori of any dimension.

Read `residual.py` first: it has the equations and the terms. `point.py` linearizes them, and
`operator.py` preconditions that. `accuracy.py` judges a grid. `discretization.py`, `equations.py`
and `evaluation.py` fill in the interfaces with these parts.
"""
