"""Exponents, spectra, invariant bundles and phases of an invariant object."""
