#!/usr/bin/env bash
# A run under PBS Professional or OpenPBS, which submits its own continuation until it is done.
#
#   qsub -v JOB=job.toml,OUT=results/job cluster/pbs.sh
#   qsub -v JOB=job.toml,OUT=results/job,MAX_Q=832040 cluster/pbs.sh      (a ladder)
#
# Submit from the checkout, or set SCRIPT to this file's path. Edit the resources here, not on
# qsub's command line, so that the continuation gets them too. Keep wall_time below walltime.
# A run of the same job in OUT is resumed, as when PBS reruns this script after a node has failed.
# One of another job is refused. PETSc's options go in PETSC_OPTIONS.
#
#PBS -N torus
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=04:00:00
#PBS -j oe
#PBS -r y
#PBS -V
set -euo pipefail
wall_time=${WALL_TIME:-03:50:00}

cd "${PBS_O_WORKDIR:?is set by qsub}"
restarts=${RESTARTS:-0}
command=(run)
[[ -z ${MAX_Q:-} ]] || command=(ladder --max-q "$MAX_Q")
command+=("${JOB:?names the job file}" --out "${OUT:?names the folder to write}" --resume)

status=0
mpiexec -n "$(wc -l <"$PBS_NODEFILE")" torus "${command[@]}" --wall-time "$wall_time" || status=$?
if [[ $status == 75 && $restarts -lt ${MOST_RESTARTS:-20} ]]; then
    qsub -v "JOB=$JOB,OUT=$OUT,MAX_Q=${MAX_Q:-},RESTARTS=$((restarts + 1))" "${SCRIPT:-cluster/pbs.sh}"
fi
exit "$status"
