"""Multipliers and invariant subspaces of cyclic products."""
