#!/bin/bash
# One large lattice over several GPUs, with one rank for each. To see how many it needs, from the login node:
#   cpgf plan job.toml --device gpu --ranks 8 --memory 80GB
# If the time runs out the run saves itself; submit the script again to resume.
#SBATCH --job-name=cpgf
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=2
#SBATCH --mem=32G
#SBATCH --time=01:00:00

# ---- Edit these, and load your MPI module and Python environment here. Most sites also want a --partition.
JOB=${JOB:-job.toml}
RESULT=${RESULT:-result.h5}
# For srun --mpi: pmix for Open MPI, and pmi2 for MPICH and Intel MPI. Your site may name another.
MPI=${MPI:-$(python -m mpi4py --mpi-lib-version | grep -q "Open MPI" && echo pmix || echo pmi2)}
# ----

# SLURM 22.05 and 23.02 do not hand --cpus-per-task on to srun, so it is repeated.
srun --kill-on-bad-exit --mpi="$MPI" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    cpgf run "$JOB" -o "$RESULT" --device gpu
