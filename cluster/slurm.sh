#!/usr/bin/env bash
# A run or a ladder under Slurm, which requeues itself until it is done.
#
#   sbatch cluster/slurm.sh results/golden ladder --example golden-curve --max-q 832040
#
# As a job array, task N adds the overrides on line N of $CASES and writes results/sweep/N:
#
#   CASES=cluster/cases.txt sbatch --array=1-3 cluster/slurm.sh results/sweep run --example golden-curve
#
# Submit from a shell in which the site's modules are loaded and .venv is active. Options given to
# sbatch override those below; with a short --time, shorten --signal too. A run of the same job in
# DIR is resumed, and one of another job is refused. PETSc's options follow a lone --.
#
#SBATCH --job-name=torus
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

[[ $# -ge 3 ]] || { echo "Usage: sbatch slurm.sh DIR run|ladder JOB [options]" >&2 && exit 2; }
out=$1
shift
read -ra launch <<<"${LAUNCH:-srun}" # such as "srun --mpi=pmix", or "mpirun"
margin=${MARGIN:-300}                # seconds for the last step and its checkpoint
restarts=${SLURM_RESTART_COUNT:-0}
job=$SLURM_JOB_ID

# The script's own flags go before a lone --. What follows that stays in "$@".
command=() mode=--resume
while [[ $# -gt 0 && $1 != -- ]]; do
    case $1 in
    --overwrite) [[ $restarts -gt 0 ]] || mode=--overwrite ;; # A requeued job keeps its work.
    *) command+=("$1") ;;
    esac
    shift
done

if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    # One task's SLURM_JOB_ID is that of the whole array.
    job=${SLURM_ARRAY_JOB_ID:-$job}_$SLURM_ARRAY_TASK_ID
    out=$out/$SLURM_ARRAY_TASK_ID
    read -ra settings <<<"$(awk -v n="$SLURM_ARRAY_TASK_ID" 'NR == n' "${CASES:?names the cases}")"
    [[ ${#settings[@]} -gt 0 ]] || { echo "$CASES has no line $SLURM_ARRAY_TASK_ID." >&2 && exit 2; }
    for setting in "${settings[@]}"; do command+=(--set "$setting"); done
fi
command+=(--out "$out" "$mode")

# Slurm's signal reaches only ranks that srun started. The wall time serves any launcher.
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$SLURM_JOB_ID" --format '%A %e' |
    awk -v id="$SLURM_JOB_ID" '$1 == id { print $2 }') || end=
if [[ $end =~ ^[0-9]+$ ]]; then
    left=$((end - $(date +%s)))
    command+=(--wall-time $((left > 2 * margin ? left - margin : left / 2 + 1)))
fi

status=0
"${launch[@]}" torus "${command[@]}" "$@" || status=$?
if [[ $status == 75 && $restarts -lt ${MOST_RESTARTS:-20} ]]; then
    echo "Stopped with a checkpoint. Requeueing."
    scontrol requeue "$job"
fi
exit "$status"
