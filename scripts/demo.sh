#!/usr/bin/env bash
# Set up, follow the paper's invariant curve, and write its report.
set -euo pipefail
cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.."

bash scripts/setup.sh
# shellcheck disable=SC1091
. .venv/bin/activate
torus run --example paper-table --out results/demo --overwrite
torus report results/demo

echo
echo "This is the paper's mesh of 377 points, which is too coarse at the end of the branch."
echo "The example golden-curve refines it."
echo "The branch and its sensitivities: $PWD/results/demo/branch.csv"
echo "The report, to open in a browser: $PWD/results/demo/report.html"
