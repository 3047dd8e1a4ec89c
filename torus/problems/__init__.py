"""The staged problem: its stages, the system that Newton's method solves, and its adjoint."""
