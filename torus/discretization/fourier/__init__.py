"""Fourier collocation in all angles, for large sparse states and mass matrices."""
