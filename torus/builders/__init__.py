"""The problems that users put together: algebraic ones, invariant objects and trajectories."""
