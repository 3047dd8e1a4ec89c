"""Ranks, and the data that is spread over them."""
