#!/bin/bash
# A job that goes back in the queue at each time limit, until it is done.
# The run asks SLURM for its limit and saves in time. The signal is a second line of defence.
#SBATCH --job-name=cpgf
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# ---- Edit these, and load your MPI module and Python environment here.
JOB=${JOB:-job.toml}
RESULT=${RESULT:-result.h5}
# For srun --mpi: pmix for Open MPI, and pmi2 for MPICH and Intel MPI. Your site may name another.
MPI=${MPI:-$(python -m mpi4py --mpi-lib-version | grep -q "Open MPI" && echo pmix || echo pmi2)}
MOST_RESTARTS=${MOST_RESTARTS:-100}
# ----

# MPICH names its shared memory after the job and the step, and cannot start where a killed run has
# left that behind. Empty steps give each restart a number of its own.
for _ in $(seq "${SLURM_RESTART_COUNT:-0}"); do srun --nodes=1 --ntasks=1 true; done

# With --kill-on-bad-exit the first rank to exit 75 gets the rest killed, which hides that status.
# --wait also ends a job that has lost a rank, but gives the others a minute.
# SLURM 22.05 and 23.02 do not hand --cpus-per-task on to srun, so it is repeated.
srun --kill-on-bad-exit=0 --wait=60 --mpi="$MPI" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    cpgf run "$JOB" -o "$RESULT"
status=$?

if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$MOST_RESTARTS" ]; then
    # In an array, the last task's own number would requeue every task.
    task=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}}
    scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit "$status"
