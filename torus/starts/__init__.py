"""Starting guesses: from simulations, from samples and from single states.

- `simulation`, `large` and `higher` each give the settling loop an observer: for a small model,
  for a large one, and for a torus with a rotation vector. `histories` first removes any delays.
- `sample_files` reads a user's samples, and `samples` fits them.
- `states` starts an orbit that need not attract.
- `outcomes` has the diagnoses, for a trajectory that does something else than was asked for.
"""
