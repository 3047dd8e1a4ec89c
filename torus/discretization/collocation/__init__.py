"""Fixed points, curves, orbits and tori: a lattice in φ times Gauss collocation in τ.

Start with `mesh`, `links` and `residual`, which state the discrete problem. `evaluation` has its
derivatives and `function` its interpolant. `accuracy` judges a mesh, and `remeshing` moves a
solution to another. `equations` and `discretization` put these behind the interface.
"""
