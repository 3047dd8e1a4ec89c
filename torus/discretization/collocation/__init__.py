"""Fixed points, curves, orbits and tori: a lattice in φ times Gauss collocation in τ."""
