"""Implicit Runge–Kutta steps of a flow on many intervals at once, with their errors and meshes."""
