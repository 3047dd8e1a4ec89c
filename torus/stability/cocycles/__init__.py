"""The types of cocycle: over an equilibrium, a cycle, a rotation, and a rotation vector."""
