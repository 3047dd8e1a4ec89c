#!/usr/bin/env bash
# A scaling study: one job on each number of ranks, timed into DIR/scaling.csv.
#
#   cluster/scaling.sh results/strong "1 2 4" --example golden-curve --set solve.q=832040
#
# RANKS:Q sets q for that entry, which makes it a study of weak scaling:
#
#   cluster/scaling.sh results/weak "1:317811 2:514229 3:832040" --example golden-curve
#
# Times are whole commands, with start-up and output. Each run's own are in its run.json.
set -euo pipefail

[[ $# -ge 3 ]] || { echo 'Usage: scaling.sh DIR "RANKS[:Q] ..." JOB [options]' >&2 && exit 2; }
out=$1
read -ra entries <<<"$2"
shift 2
read -ra launch <<<"${LAUNCH:-mpirun}"

# The script's own flags go before a lone --. What follows that stays in "$@".
job=()
while [[ $# -gt 0 && $1 != -- ]]; do job+=("$1") && shift; done

run() {
    local entry=$1 folder=$2 size=()
    shift 2
    [[ $entry != *:* ]] || size=(--set "solve.q=${entry#*:}")
    "${launch[@]}" -n "${entry%:*}" torus run "${job[@]}" ${size[@]+"${size[@]}"} \
        --out "$out/$folder" --overwrite "$@" >"$out/$folder.log"
}
now() { python -c 'import time; print(time.time())'; }

mkdir -p "$out"
run "${entries[${#entries[@]} - 1]}" warm-up "$@" # fills the compile cache
echo ranks,q,seconds | tee "$out/scaling.csv"
for entry in "${entries[@]}"; do
    start=$(now)
    run "$entry" "ranks-${entry/:/-q-}" "$@"
    q=
    [[ $entry != *:* ]] || q=${entry#*:}
    seconds=$(awk -v a="$start" -v b="$(now)" 'BEGIN { printf "%.2f", b - a }')
    echo "${entry%:*},$q,$seconds" | tee -a "$out/scaling.csv"
done
