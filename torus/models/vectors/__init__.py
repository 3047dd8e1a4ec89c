"""Models whose states are vectors, with constant arrays and mass matrices."""
