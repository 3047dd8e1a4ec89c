"""Linear algebra: bordered systems, their preconditioners, and the pencils of large models.

| files | hold |
|---|---|
| vectors, operator | A bordered system's parts, and the interface of its large block |
| bordered, unbounded, dense | Its solvers: preconditioned on the right, on the left, and small |
| chain, direct | The operators of cyclic chains |
| factorization, elimination, cut_elimination | The direct solve of a bordered chain |
| pencil, reduced_basis, products | The sparse matrices of a large model, and their projections |
| shifted, multigrid | The solvers behind a pencil |
| limits | The refusal of sizes that cannot work |
| engines/ | The libraries that run Krylov methods |

The files named *_kernels hold the compiled loops.
"""
