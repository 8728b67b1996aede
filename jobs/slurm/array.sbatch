#!/bin/bash
# An array of runs, one for each seed, and a merge once they have all succeeded.
# Submit it again to resume unfinished seeds, or with a longer --array to add more.
#SBATCH --job-name=cpgf
#SBATCH --array=1-16
#SBATCH --ntasks=16
#SBATCH --time=01:00:00

# ---- Edit these, and load your MPI module and Python environment here.
JOB=${JOB:-job.toml}
RESULT=${RESULT:-merged.h5}    # the merge replaces this file
MPI=${MPI:-pmix}              # pmix for Open MPI, pmi2 for MPICH and Intel MPI
# ----

set -e
seeds="${RESULT%.h5}-seeds"

if [ "$SLURM_ARRAY_TASK_ID" = "$SLURM_ARRAY_TASK_MIN" ]; then
    sbatch --job-name=cpgf-merge --ntasks=1 --time=00:15:00 \
        --partition="$SLURM_JOB_PARTITION" ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"} \
        --dependency="afterok:$SLURM_ARRAY_JOB_ID" --kill-on-invalid-dep=yes \
        --wrap="cpgf merge '$seeds'/*.h5 -o '$RESULT' --overwrite"
fi

srun --kill-on-bad-exit --mpi="$MPI" cpgf run "$JOB" --seed "$SLURM_ARRAY_TASK_ID" -o "$seeds/$SLURM_ARRAY_TASK_ID.h5"
