#!/usr/bin/env bash
# The reaction-diffusion torus on SIDE x SIDE points, which are 2 SIDE^2 states, with its report.
#
#   cluster/large.sh results/plate 2 100
#
# Repeating the command resumes it. Under Slurm, give the same job to slurm.sh:
#
#   sbatch cluster/slurm.sh results/plate run --example brusselator --set arrays.Lap=example:square-100
set -euo pipefail

[[ $# -ge 3 ]] || { echo "Usage: large.sh DIR RANKS SIDE [options]" >&2 && exit 2; }
out=$1
read -ra launch <<<"${LAUNCH:-mpirun} -n $2"
job=(--example brusselator --set "arrays.Lap=example:square-$3")
shift 3

# A grid that cannot fit is refused here, before the simulation.
"${launch[@]}" torus run "${job[@]}" --dry-run "$@"
"${launch[@]}" torus run "${job[@]}" --out "$out" --resume "$@"
"${launch[@]}" torus report "$out"
