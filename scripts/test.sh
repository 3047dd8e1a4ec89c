#!/usr/bin/env bash
# Set up with PETSc and run every test. Arguments go to pytest: --quick leaves out the slow tests,
# and -n 0 runs in one process.
set -euo pipefail
cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.."

bash scripts/setup.sh --petsc --test
# shellcheck disable=SC1091
. .venv/bin/activate
exec pytest -n 2 --dist loadfile --no-skips "$@"
