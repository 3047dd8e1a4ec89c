"""Trajectories of maps, flows and hybrid systems, and what they settle on.

- `integrator` is the interface by which a state is moved on. `iteration`, `dense` and `sdirk`
  fill it in, for maps, for small flows and for large flows. `methods` chooses among them.
- `settling` is the loop that follows a trajectory until its transient has died out.
- `frequency_analysis` finds the frequencies of a sampled trajectory, and the torus that it fills.
- `events`, `surfaces`, `functions` and `hybrid` stop a flow on a surface, and jump from there.
"""
