"""Invariant curves of maps and invariant tori of flows."""
