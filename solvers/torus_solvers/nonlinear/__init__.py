"""Newton's method and pseudo-arclength continuation, on meshes that adapt.

A problem is a `System`. `newton.converge` solves it, and `continuation.Continuation` follows its
solutions as a parameter varies. `events` locates special points on the way.
"""
