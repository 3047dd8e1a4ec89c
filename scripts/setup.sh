#!/usr/bin/env bash
# Make .venv, with this checkout installed in it. docs/install.md has the details.
set -euo pipefail

usage="Usage: scripts/setup.sh [--petsc] [--test]

  --petsc   add PETSc and MPI: the site's, else Debian's or Ubuntu's, else a source build
  --test    add the test tools

  TORUS_PETSC=site|debian|source   take PETSc from there (implies --petsc)
  PYTHON=/path/to/python           the interpreter, 3.11 or later
  PETSC_DIR, PETSC_ARCH, MPICC     a site's PETSc and MPI compiler"

root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv
state=$venv/torus-setup  # what earlier runs chose, one fact a file
links=$state/links       # on sys.path: links to packages that live outside the environment
# shellcheck source=scripts/setup/environment.sh
. "$root/scripts/setup/environment.sh"
# shellcheck source=scripts/setup/petsc.sh
. "$root/scripts/setup/petsc.sh"

want_petsc=${TORUS_PETSC:-}
extras=
for argument in "$@"; do
    case $argument in
        --petsc) want_petsc=yes ;;
        --test) extras="[test]" ;;
        -h | --help) echo "$usage" && exit 0 ;;
        *) fail "unknown argument '$argument'." "$usage" ;;
    esac
done
[[ ${TORUS_PETSC:-} =~ ^(site|debian|source|)$ ]] ||
    fail "TORUS_PETSC is '$TORUS_PETSC'. Use site, debian or source."
[[ -w $root ]] || fail "$root is read-only. Work in a copy, or use pip (docs/install.md)."

[[ ${PYTHON:-} != [!/]*/* ]] || PYTHON=$PWD/$PYTHON
named_python=${PYTHON:-$(recall python)}
cd "$root"
# Two set-ups at once would spoil each other's work. Not every file system has locks.
exec 9<scripts/setup.sh
flock 9 2>/dev/null || true
# An active .venv must not be taken for the site's Python or MPI.
leave_venv

python=$(find_python)
origin=${TORUS_PETSC:-}
[[ -n $origin ]] || choose_origin
extras=${extras:-$(recall extras)}

if [[ $(recall finished) != "$(fingerprint)" ]] || ! venv_is_sound; then
    "prepare_$origin"
    make_venv
    "install_$origin"
    say "installing torus and its dependencies"
    pip_install --editable ".$extras" "$(numpy_requirement)"
    # Otherwise a folder named torus in the working directory, such as a clone, hides the package.
    link "$root/torus"
    if [[ $origin != none ]]; then
        adjust_activate
        check_petsc
        check_launcher
    fi
    remember working-origin "$origin"
    remember extras "$extras"
    remember finished "$(fingerprint)"
    say "compiling the kernels that all models share"
    "$venv/bin/python" scripts/setup/precompile.py || say "that failed; runs will compile them"
elif [[ $origin != none ]]; then
    check_petsc
fi
say "ready (PETSc: $origin). Activate with:  . $(printf %q "$venv/bin/activate")"
