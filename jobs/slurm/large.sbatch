#!/bin/bash
# One large lattice over several nodes. `cpgf plan job.toml --ranks N` tells what to ask for.
# If the time runs out the run saves itself; submit the script again to resume.
#SBATCH --job-name=cpgf
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --mem=0
#SBATCH --time=04:00:00

# ---- Edit these, and load your MPI module and Python environment here.
JOB=${JOB:-job.toml}
RESULT=${RESULT:-result.h5}
MPI=${MPI:-pmix}              # pmix for Open MPI, pmi2 for MPICH and Intel MPI
# ----

srun --kill-on-bad-exit --mpi="$MPI" cpgf run "$JOB" -o "$RESULT"
