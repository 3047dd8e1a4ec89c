"""The staged problem and its adjoint."""
