"""The leading exponents of a large model, from its projection on a reduced basis."""
