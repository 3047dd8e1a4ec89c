"""Runs on disk: the folder, its tables, and distributed arrays in HDF5."""
