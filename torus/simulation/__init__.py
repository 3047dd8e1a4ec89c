"""Trajectories of maps, flows and hybrid systems."""
