"""PETSc ignores an option that it does not know, so a misspelt one must be pointed out."""

import ctypes

from torus_solvers.linear.engines.base import Engine

# PETSc reads these only when it shuts down.
READ_AT_EXIT = (
    *("log_", "options_", "malloc_", "memory_", "objects_dump", "citations"),
    *("get_total_flops", "mpidump", "x_virtual", "nox", "python", "no_signal_handler"),
)


def unused_options(engine: Engine) -> list[str]:
    """A warning for each option that nothing has read. Ask after the first linear solve."""
    if engine.name != "petsc":
        return []
    from petsc4py import PETSc

    # Older petsc4py does not wrap PetscOptionsUsed.
    was_used = getattr(ctypes.CDLL(PETSc.__file__), "PetscOptionsUsed", None)
    warnings = []
    for name in PETSc.Options().getAll() if was_used else ():
        used = ctypes.c_int(0)
        was_used(None, name.encode(), ctypes.byref(used))  # type: ignore[misc]
        if not used.value and not name.startswith(READ_AT_EXIT):
            warnings.append(f"PETSc has not used the option -{name}. Check its spelling.")
    return warnings
