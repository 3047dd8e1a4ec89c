#!/usr/bin/env bash
# A ladder under mpirun. The same command again goes on from the checkpoint in DIR.
#
#   cluster/ladder.sh 2 results/golden --example golden-curve --max-q 832040
set -euo pipefail

[[ $# -ge 3 ]] || { echo "Usage: ladder.sh RANKS DIR JOB --max-q Q [options]" >&2 && exit 2; }
ranks=$1 out=$2
shift 2
read -ra launch <<<"${LAUNCH:-mpirun}"

if [[ -e $out/run.json ]]; then
    echo "$out holds a run already. Resuming it, with the job that is stored there." >&2
    exec "${launch[@]}" -n "$ranks" torus resume "$out"
fi
exec "${launch[@]}" -n "$ranks" torus ladder "$@" --out "$out"
