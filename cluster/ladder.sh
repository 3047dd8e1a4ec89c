#!/usr/bin/env bash
# A ladder under mpirun. The same command again goes on from the checkpoint in DIR.
# A run of another job there is refused, unless --overwrite is among the options.
#
#   cluster/ladder.sh 2 results/golden --example golden-curve --max-q 832040
set -euo pipefail

[[ $# -ge 3 ]] || { echo "Usage: ladder.sh RANKS DIR JOB --max-q Q [options]" >&2 && exit 2; }
ranks=$1 out=$2
shift 2
read -ra launch <<<"${LAUNCH:-mpirun}"

mode=(--resume)
for word; do [[ $word != --overwrite ]] || mode=(); done
# The script's own flags come first, since PETSc takes all that follows a lone --.
exec "${launch[@]}" -n "$ranks" torus ladder --out "$out" ${mode[@]+"${mode[@]}"} "$@"
