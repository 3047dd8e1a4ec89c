"""Kernels: numerical loops that Numba compiles, and the cache that keeps their machine code."""
