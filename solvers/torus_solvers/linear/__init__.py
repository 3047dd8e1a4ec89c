"""Bordered linear systems: operators, their preconditioners, and Krylov engines."""
