#!/usr/bin/env bash
# One run on several machines: `sbatch train/slurm.sh experiment=pilots`, from the clone.
# Options such as `sbatch --nodes=4 --partition=...` overrule the lines below.
# PYTHON names the interpreter. Each task of a job array has its own folder, and requeues itself.
# The ranks meet on the job's first machine, unless MASTER_ADDR or MASTER_PORT says otherwise.
#SBATCH --job-name=torchicc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# A requeued job keeps its number, and so finds its folder and resumes.
srun --kill-on-bad-exit=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${PYTHON:-.venv/bin/python}" train/unrolled_gabp.py \
    trainer.num_nodes=auto threads="${SLURM_CPUS_PER_TASK:-1}" progress=false \
    hydra.run.dir="outputs/slurm/$SLURM_JOB_ID" "$@"
status=$?

# Two minutes before the time limit, SIGTERM stops the ranks, which end with status 143.
if [ "$status" -eq 143 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_REQUEUES:-20}" ]; then
    job=$SLURM_JOB_ID
    if [ -n "${SLURM_ARRAY_JOB_ID:-}" ]; then  # one task's number is also that of the whole array
        job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    fi
    scontrol requeue "$job"
fi
exit "$status"
