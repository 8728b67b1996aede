#!/bin/bash
# Strong and weak scaling of the DOS, on 1, 2, 4, ... of the job's ranks. It writes scaling.csv.
# benchmarks/scaling.py, in the repository, adds repeats, a control and plots.
#SBATCH --job-name=cpgf-scaling
#SBATCH --ntasks=256
#SBATCH --mem=0
#SBATCH --time=01:00:00

# ---- Edit these, and load your MPI module and Python environment here.
WIDTH=${WIDTH:-60000}         # sites along a row
STRONG_ROWS=${STRONG_ROWS:-60000}
WEAK_ROWS=${WEAK_ROWS:-2000}  # for each rank
MOMENTS=${MOMENTS:-1024}
MPI=${MPI:-pmix}              # pmix for Open MPI, pmi2 for MPICH and Intel MPI
# ----

set -e
mkdir -p scaling
echo kind,ranks,rows,compute_seconds,halo_seconds,reduction_seconds > scaling.csv
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    for kind in strong weak; do
        rows=$([ $kind = strong ] && echo "$STRONG_ROWS" || echo $((WEAK_ROWS * ranks)))
        name=scaling/$kind-$ranks
        cat > "$name.toml" <<JOB
model = { lattice = "graphene", sites = [$WIDTH, $rows] }
disorder = [{ kind = "vacancies", concentration = 0.004 }]
dos = { energies = [0.0], broadenings = [0.1], moments = $MOMENTS }
JOB
        nodes=$(((ranks * SLURM_JOB_NUM_NODES + SLURM_NTASKS - 1) / SLURM_NTASKS))
        srun --kill-on-bad-exit --mpi="$MPI" --nodes=$nodes --ntasks=$ranks \
            cpgf run "$name.toml" -o "$name.h5" --overwrite --no-checkpoints
        python -c "import cpgf_mpi; r = cpgf_mpi.load_result('$name.h5').run
print('$kind', r.ranks, $rows, r.compute_seconds, r.halo_seconds, r.reduction_seconds, sep=',')" >> scaling.csv
    done
done
