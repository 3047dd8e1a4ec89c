"""The ranks (MPI processes) of a computation, and the data that is spread over them.

- `ranks`, `gather`: how scalars and mesh data cross ranks.
- `circle`, `stencil_plan`, `lattice`, `fourier`: periodic data on the points of a rotation's orbit.
- `grid`, `slabs`, `trigonometric`: data on a tensor grid of the torus, and its Fourier modes.
- `lockstep`, `processes`, `stopping`: how ranks fail and stop together.
- `launchers`, `memory`, `profiling`: what a process knows of its surroundings.
"""
