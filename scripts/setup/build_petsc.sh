#!/usr/bin/env bash
# Usage: build_petsc.sh VENV
# Compile petsc4py into VENV: against PETSC_DIR if that is set, or else against a PETSc that is
# first compiled from PyPI with MPICC.
set -euo pipefail

venv=$1
export PATH="$venv/bin:$PATH"
pip_install() { python -m pip install --disable-pip-version-check "$@"; }
# A cached wheel may be linked to another MPI.
compile() { pip_install --no-cache-dir --no-deps "$@"; }
has_library() { [[ $(cc -print-file-name="$1") == /* ]]; }

pip_install --upgrade setuptools wheel
if [[ -n ${PETSC_DIR:-} ]]; then
    minor=$(awk '$2 == "PETSC_VERSION_MINOR" { print $3; exit }' "$PETSC_DIR/include/petscversion.h")
    if ((minor < 18 || minor > 26)); then
        echo "$PETSC_DIR holds PETSc 3.$minor; torus needs 3.18 to 3.26." >&2
        exit 1
    fi
else
    unset PETSC_DIR PETSC_ARCH
    options="--with-fc=0 --with-cxx=0 --with-cudac=0 --with-x=0 --with-debugging=0 COPTFLAGS=-O2"
    if [[ ${PETSC_CONFIGURE_OPTIONS:-} != *blas* ]] && ! has_library liblapack.so &&
        has_library liblapack.so.3 && has_library libblas.so.3; then
        # PETSc needs no BLAS headers, so the run-time libraries are enough.
        options+=" --with-blas-lib=$(cc -print-file-name=libblas.so.3)"
        options+=" --with-lapack-lib=$(cc -print-file-name=liblapack.so.3)"
    fi
    PETSC_CONFIGURE_OPTIONS="$options ${PETSC_CONFIGURE_OPTIONS:-}" compile "petsc>=3.18,<3.27"
    minor=$(python -c 'from importlib.metadata import version; print(version("petsc").split(".")[1])')
fi

# Older bindings compile only with the tools of their time.
if ((minor < 20)); then
    pip_install "cython<3" "setuptools<70" "numpy<2"
elif ((minor < 25)); then
    pip_install "cython<3.1" "setuptools<70" numpy
else
    pip_install --upgrade cython
    pip_install numpy
fi
# In isolation, pip would build PETSc again.
compile --no-build-isolation "petsc4py==3.$minor.*"
