# PETSc and MPI from conda-forge, for a machine on which you have no root. In a checkout:
#   conda env create -f environment.yml && conda activate torus && pip install -e .
name: torus
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - petsc=*=real*
  - petsc4py>=3.18,<3.27
  - mpi4py
  - mpich
  - numpy
  - scipy>=1.12
  - numba>=0.61
  - h5py
  - matplotlib-base
  - mpmath
  - pyamg
  - threadpoolctl
