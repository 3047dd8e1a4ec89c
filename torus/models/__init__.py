"""Dynamical models: their names, their functions and the derivatives of those."""
