"""Meshes, the equations on them, and their errors."""
