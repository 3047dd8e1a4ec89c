"""Trajectory segments, and the hybrid systems and orbits that are made of them."""
