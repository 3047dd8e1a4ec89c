"""The libraries that run Krylov methods: PETSc over MPI, or SciPy in one process."""
