#!/bin/bash
# An array of runs, one for each seed, and a merge once they have all succeeded.
# Each run is one rank with threads; for a lattice of under 1e5 sites take ranks instead.
# Submit it again to resume unfinished seeds, or with a longer --array to add more.
#SBATCH --job-name=cpgf
#SBATCH --array=1-16
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00

# ---- Edit these, and load your MPI module and Python environment here.
JOB=${JOB:-job.toml}
RESULT=${RESULT:-merged.h5}    # the merge replaces this file
# For srun --mpi: pmix for Open MPI, and pmi2 for MPICH and Intel MPI. Your site may name another.
MPI=${MPI:-$(python -m mpi4py --mpi-lib-version | grep -q "Open MPI" && echo pmix || echo pmi2)}
# ----

set -e
seeds="${RESULT%.h5}-seeds"

if [ "$SLURM_ARRAY_TASK_ID" = "$SLURM_ARRAY_TASK_MIN" ]; then
    sbatch --job-name=cpgf-merge --ntasks=1 --cpus-per-task=1 --time=00:15:00 \
        --partition="$SLURM_JOB_PARTITION" ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"} \
        --dependency="afterok:$SLURM_ARRAY_JOB_ID" --kill-on-invalid-dep=yes \
        --wrap="cpgf merge '$seeds'/*.h5 -o '$RESULT' --overwrite"
fi

# SLURM 22.05 and 23.02 do not hand --cpus-per-task on to srun, so it is repeated.
srun --kill-on-bad-exit --mpi="$MPI" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    cpgf run "$JOB" --seed "$SLURM_ARRAY_TASK_ID" -o "$seeds/$SLURM_ARRAY_TASK_ID.h5"
