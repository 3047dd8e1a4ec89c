#!/usr/bin/env bash
# Set up, follow the paper's invariant curve, and write its report.
set -euo pipefail
cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.."

bash scripts/setup.sh
# shellcheck disable=SC1091
. .venv/bin/activate
torus run --example golden-curve --out results/demo --overwrite
torus report results/demo

echo
echo "The branch and its sensitivities: $PWD/results/demo/branch.csv"
echo "The report, to open in a browser: $PWD/results/demo/report.html"
