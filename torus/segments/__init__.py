"""Trajectory segments, and the hybrid orbits that are made of them."""
