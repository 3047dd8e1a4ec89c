"""The staged problem: variables, zero functions and monitors, with their adjoint."""
