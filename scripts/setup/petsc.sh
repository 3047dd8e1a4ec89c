# shellcheck shell=bash disable=SC2154,SC2034
# Part of setup.sh: where PETSc comes from. Each origin (none, site, debian, source) has a
# prepare_ step, which may choose the interpreter, and an install_ step, which fills .venv.

debian_packages=(python3-petsc4py-real python3-mpi4py mpi-default-bin)
debian_python=/usr/bin/python3
needs_numpy_1=

# Usage: locate PYTHON PACKAGE. Prints the package's folder, or nothing.
locate() {
    "$1" -P -c '
import importlib.util, os, sys
spec = importlib.util.find_spec(sys.argv[1])
print(os.path.dirname(spec.origin) if spec and spec.origin else "")' "$2" 2>/dev/null || true
}

is_debians() { [[ $1 == /usr/lib/petsc* || $1 == /usr/lib/python3/dist-packages/* ]]; }
has_site_dir() { [[ -n ${PETSC_DIR:-} ]] && ! is_debians "$PETSC_DIR"; }
in_venv() { [[ -n $(locate "$venv/bin/python" "$1") ]]; }
link_package() { for path in "$1" "$1"-*-info; do [[ ! -e $path ]] || link "$path"; done; }

# PETSc's own --with-petsc4py installs the bindings in its lib folder.
site_petsc4py() {
    local folder
    folder=${PETSC_DIR:-}/${PETSC_ARCH:-}/lib/petsc4py
    has_site_dir && [[ -d $folder ]] || folder=$(locate "$python" petsc4py)
    is_debians "$folder" || [[ $folder == "$venv"/* ]] || echo "$folder"
}

has_site_mpi() {
    [[ -n ${MPICC:-} ]] || { have mpicc && ! [[ $(command -v mpicc) -ef /usr/bin/mpicc ]]; }
}

debian_has_petsc() {
    local version
    have apt-get && is_recent "$debian_python" || return 1
    if ! is_installed "${debian_packages[0]}" && is_root; then apt_update; fi
    version=$(LC_ALL=C apt-cache policy "${debian_packages[0]}" | awk '/Candidate:/ { print $2 }')
    # Without root the package lists may be empty. Releases with Python 3.11 do have PETSc.
    [[ $version =~ ^3\.(1[89]|2[0-6])\. ]] || { [[ -z $version ]] && ! is_root; }
}

choose_origin() {
    local present
    # An origin that was tried and failed must not stand in the way of later runs.
    origin=$(recall working-origin)
    origin=${origin#none}
    if [[ $(recall origin) =~ ^(none|)$ ]]; then
        present=$(locate "$venv/bin/python" petsc4py)
        if is_debians "$present"; then origin=debian; else origin=${present:+site}; fi
    fi
    if [[ -z $want_petsc ]]; then
        origin=${origin:-none}
    elif has_site_dir || [[ -n $(site_petsc4py) ]]; then
        origin=site
    elif [[ -n $origin ]]; then
        return
    elif ! has_site_mpi && debian_suits_python && debian_has_petsc; then
        origin=debian
    else
        origin=source
    fi
}

debian_suits_python() {
    [[ -z ${PYTHON:-} || $(base_of "$python") == "$(base_of "$debian_python" 2>/dev/null)" ]]
}

# Bindings compiled against NumPy 1 do not load beside NumPy 2.
numpy_requirement() { echo "numpy${needs_numpy_1:+<2}"; }
note_numpy_of() {
    if [[ $("$1" -c 'import numpy; print(numpy.__version__)' 2>/dev/null) == 1.* ]]; then
        needs_numpy_1=yes
    fi
}

prepare_none() { :; }
install_none() { :; }

prepare_debian() {
    debian_has_petsc || fail "this system has no packages of petsc4py 3.18 to 3.26 for Python 3.11+." \
        "Use TORUS_PETSC=source."
    debian_suits_python || fail "the system's PETSc works only with $debian_python." \
        "Unset PYTHON, or use TORUS_PETSC=source."
    need_packages PETSc "Or compile it, which needs no root: TORUS_PETSC=source scripts/setup.sh" \
        "${debian_packages[@]}" python3-venv
    python=$debian_python
    python_is_fixed=yes
}

install_debian() {
    local package folder=${PETSC_DIR:-}/lib/python3/dist-packages/petsc4py
    # PETSC_DIR may pick another of Debian's builds, such as the one with 64-bit indices.
    if ! is_debians "$folder" || [[ ! -d $folder ]]; then
        package=$(dpkg-query -W -f '${Depends}' "${debian_packages[0]}" |
            grep -o 'python3-petsc4py-real[0-9.]*')
        folder=$(dpkg-query -L "$package" | grep '/dist-packages/petsc4py$')
    fi
    rm -f "$links"/petsc4py* "$links"/mpi4py*
    link_package "$folder"
    link_package /usr/lib/python3/dist-packages/mpi4py
    if dpkg --compare-versions "$(dpkg-query -W -f '${Version}' python3-numpy)" lt 1:2; then
        needs_numpy_1=yes
    fi
}

prepare_site() {
    if [[ -n $(site_petsc4py) ]]; then
        python_is_fixed=yes
    elif has_site_dir; then
        [[ -f $PETSC_DIR/${PETSC_ARCH:-}/lib/petsc/conf/petscvariables ]] ||
            fail "there is no built PETSc in PETSC_DIR=$PETSC_DIR, PETSC_ARCH=${PETSC_ARCH:-}." \
                "Correct them, or unset them to have PETSc installed."
    elif ! in_venv petsc4py || ! venv_fits; then
        fail "found no petsc4py in $python, and PETSC_DIR names no site installation." \
            "Load the site's modules, or choose TORUS_PETSC=debian or TORUS_PETSC=source."
    fi
}

install_site() {
    local package folder
    if has_site_dir; then
        remember site "$PETSC_DIR/${PETSC_ARCH:-}"
        # mpi4py must use the very MPI that PETSc was compiled with.
        MPICC=${MPICC:-$(sed -n 's/^PCC *= *//p' \
            "$PETSC_DIR/${PETSC_ARCH:-}/lib/petsc/conf/petscvariables" 2>/dev/null || true)}
    fi
    for package in petsc mpi4py; do
        folder=$(locate "$python" "$package")
        [[ -z $folder || $folder == "$venv"/* ]] || is_debians "$folder" || link_package "$folder"
    done
    folder=$(site_petsc4py)
    if [[ -n $folder ]]; then
        link_package "$folder"
        note_numpy_of "$python"
    elif ! in_venv petsc4py; then
        say "compiling petsc4py against $PETSC_DIR"
        compile_petsc
    fi
    in_venv mpi4py || compile_mpi4py
    note_numpy_of "$venv/bin/python"
}

prepare_source() {
    [[ $venv != *[[:space:]]* ]] ||
        fail "PETSc cannot be compiled in a path with a space: $root" \
            "Move the checkout, or use a site's or the system's PETSc."
    local packages=()
    have cc && have make || packages+=(build-essential)
    [[ ${PETSC_CONFIGURE_OPTIONS:-} == *blas* ]] ||
        [[ $(cc -print-file-name=liblapack.so 2>/dev/null) == /* ]] ||
        [[ $(cc -print-file-name=liblapack.so.3 2>/dev/null) == /* ]] ||
        [[ $(uname) == Darwin ]] || packages+=(libopenblas-dev)
    [[ ${#packages[@]} == 0 ]] || need_packages "Compiling PETSc" \
        "A BLAS elsewhere is named by PETSC_CONFIGURE_OPTIONS=--with-blaslapack-dir=DIR." \
        "${packages[@]}"
}

install_source() {
    in_venv petsc4py && in_venv mpi4py && return
    if [[ ! -x $venv/bin/mpicc ]] && { has_site_mpi || mpicc_works; }; then
        MPICC=${MPICC:-$(command -v mpicc)}
        in_venv mpi4py || compile_mpi4py
    else
        pip_install mpich mpi4py
        MPICC=$venv/bin/mpicc
    fi
    say "compiling PETSc with $MPICC. This takes tens of minutes."
    PETSC_DIR='' compile_petsc
}

# A distribution may install mpicc without the headers that it needs.
mpicc_works() { echo '#include <mpi.h>' | mpicc -E -x c - >/dev/null 2>&1; }

need_python_headers() {
    "$venv/bin/python" -c '
import os, sys, sysconfig
sys.exit(not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")))' ||
        need_packages "Compiling for Python" "Or name another interpreter with PYTHON=." \
            "python$(series_of "$venv/bin/python")-dev"
}

compile_mpi4py() {
    need_python_headers
    say "compiling mpi4py with ${MPICC:-mpicc}"
    MPICC=${MPICC:-mpicc} pip_install --no-cache-dir --no-binary mpi4py mpi4py
}

compile_petsc() {
    need_python_headers
    say "the compiler's output goes to $state/build.log"
    MPICC=${MPICC:-} bash scripts/setup/build_petsc.sh "$venv" >"$state/build.log" 2>&1 ||
        fail "the build failed. The end of $state/build.log:" "$(tail -n 30 "$state/build.log")"
}

# Open MPI refuses root, and more ranks than cores. The second stays so for a site's launcher.
adjust_activate() {
    local activate=$venv/bin/activate text
    text=$(awk '/# torus$/ { next } { print } /^deactivate *\(\) *\{/ {
        print "    eval \"unset _TORUS_SET ${_TORUS_SET-}\" # torus" }' "$activate")
    {
        echo "$text"
        sed 's/$/ # torus/' <<'END'
_torus_default() { printenv "$1" >/dev/null || { export "$1=$2"; _TORUS_SET="${_TORUS_SET-} $1"; }; }
if [ "$(id -u)" = 0 ]; then
    _torus_default OMPI_ALLOW_RUN_AS_ROOT 1
    _torus_default OMPI_ALLOW_RUN_AS_ROOT_CONFIRM 1
fi
if [ "$(command -v mpiexec)" -ef /usr/bin/mpiexec ]; then
    _torus_default OMPI_MCA_rmaps_base_oversubscribe 1
    _torus_default PRTE_MCA_rmaps_default_mapping_policy :oversubscribe
fi
unset -f _torus_default
END
    } >"$activate"
}

# Loads the libraries but does not start MPI, which a login node may forbid.
check_petsc() {
    "$venv/bin/python" -P -c '
import sys, mpi4py, numpy, petsc4py.lib
mpi4py.rc.initialize = False
from mpi4py import MPI
if not (3, 18) <= tuple(map(int, petsc4py.__version__.split(".")[:2])) <= (3, 26):
    sys.exit(f"petsc4py is {petsc4py.__version__}; torus needs 3.18 to 3.26.")
if petsc4py.lib.ImportPETSc().ScalarType is not numpy.float64:
    sys.exit("torus needs a PETSc with real, double-precision scalars.")' ||
        fail "PETSc ($origin) is not usable, for the reason above." \
            "Load the modules that it was set up with, or delete .venv and run this again."
}

check_launcher() {
    (
        # shellcheck disable=SC1091
        . "$venv/bin/activate"
        python -P - <<'END'
import subprocess, sys
trial = """
from mpi4py import MPI
from petsc4py import PETSc
assert MPI.COMM_WORLD.size == PETSc.COMM_WORLD.size == 2"""
command = ["mpiexec", "-n", "2", sys.executable, "-c", trial]
sys.exit(subprocess.run(command, stdin=subprocess.DEVNULL, timeout=60).returncode)
END
    ) >"$state/launch.log" 2>&1 9<&- ||
        say "warning: mpiexec -n 2 did not start one job of two ranks (see $state/launch.log)." \
            "That is usual on a login node. Elsewhere, run 'torus doctor'."
}
