"""PETSc ignores an option that it does not know, so a misspelt one must be pointed out."""

import ctypes

from torus_solvers.linear.engines.base import Engine

# Options that start so are never reported. PETSc reads most of them only when it shuts down, so
# they seem unused until then.
READ_AT_EXIT = (
    "log_",
    "options_",
    "malloc_",
    "memory_",
    "objects_dump",
    "citations",
    "get_total_flops",
    "mpidump",
    "x_virtual",
    "nox",
    "python",
    "no_signal_handler",
)


def unused_option_warnings(engine: Engine) -> list[str]:
    """Return a warning for each PETSc option that nothing has read.

    Call this after the first linear solve, since a solver reads its options when it is set up.
    """
    if engine.name != "petsc":
        return []
    from petsc4py import PETSc

    # Older petsc4py does not wrap PetscOptionsUsed, so it is called in the C library.
    options_used = getattr(ctypes.CDLL(PETSc.__file__), "PetscOptionsUsed", None)
    if options_used is None:
        return []
    warnings = []
    for name in PETSc.Options().getAll():
        was_used = ctypes.c_int(0)
        # The null pointer stands for PETSc's global database of options.
        options_used(None, name.encode(), ctypes.byref(was_used))
        if not was_used.value and not name.startswith(READ_AT_EXIT):
            warnings.append(f"PETSc has not used the option -{name}. Check its spelling.")
    return warnings
