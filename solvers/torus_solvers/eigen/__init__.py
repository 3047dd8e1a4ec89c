"""Multipliers, invariant subspaces and growth rates of long products of matrices."""
