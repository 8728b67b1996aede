#!/bin/bash
# Strong and weak scaling of the DOS, on 1, 2, 4, ... of the job's ranks, each with its threads.
# It ends with a table of the efficiencies, which it also writes to scaling.csv and draws in scaling.png.
#SBATCH --job-name=cpgf-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --mem=0
#SBATCH --time=01:00:00

# ---- Edit these, and load your MPI module and Python environment here.
WIDTH=${WIDTH:-60000}         # sites along a row
STRONG_ROWS=${STRONG_ROWS:-60000}
WEAK_ROWS=${WEAK_ROWS:-8000}  # for each rank
MOMENTS=${MOMENTS:-1024}
# For srun --mpi: pmix for Open MPI, and pmi2 for MPICH and Intel MPI. Your site may name another.
MPI=${MPI:-$(python -m mpi4py --mpi-lib-version | grep -q "Open MPI" && echo pmix || echo pmi2)}
# ----

set -e
mkdir -p scaling
all=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))}
results=()
for ((step = 1; step < 2 * all; step *= 2)); do
    ranks=$((step < all ? step : all))
    nodes=$(((ranks * SLURM_JOB_NUM_NODES + all - 1) / all))
    for kind in strong weak; do
        rows=$([ $kind = strong ] && echo "$STRONG_ROWS" || echo $((WEAK_ROWS * ranks)))
        name=scaling/$kind-$ranks
        cat > "$name.toml" <<JOB
model = { lattice = "graphene", sites = [$WIDTH, $rows] }
disorder = [{ kind = "vacancies", concentration = 0.004 }]
dos = { energies = [0.0], broadenings = [0.2], moments = $MOMENTS }
JOB
        # SLURM 22.05 and 23.02 do not hand --cpus-per-task on to srun, so it is repeated.
        srun --kill-on-bad-exit --mpi="$MPI" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
            --nodes=$nodes --ntasks=$ranks --ntasks-per-node=$(((ranks + nodes - 1) / nodes)) \
            cpgf run "$name.toml" -o "$name.h5" --overwrite --no-checkpoints > "$name.txt"
        results+=("$name.h5")
    done
done

python - "${results[@]}" <<'REPORT'
import csv
import sys
from pathlib import Path

from matplotlib.figure import Figure

import cpgf_mpi

header = "kind ranks threads rows compute_seconds halo_seconds reduction_seconds efficiency".split()
table, figure = [], Figure(figsize=(5, 3.5), layout="constrained")
axes = figure.subplots()
for kind in ("strong", "weak"):
    ranks, rates = [], []
    for path in (name for name in sys.argv[1:] if Path(name).name.startswith(kind)):
        result = cpgf_mpi.load_result(path)
        run, rows = result.run, result.job.model.sites[1]
        ranks.append(run.ranks)
        rates.append(rows / run.compute_seconds / (run.ranks * run.threads))  # of each core
        numbers = run.compute_seconds, run.halo_seconds, run.reduction_seconds, rates[-1] / rates[0]
        table.append([kind, run.ranks, run.threads, rows, *(f"{number:.3f}" for number in numbers)])
    axes.plot(ranks, [rate / rates[0] for rate in rates], "o-", label=kind)
axes.axhline(1, color="grey", linestyle=":")
axes.set_xscale("log", base=2)
axes.set_xticks(ranks, map(str, ranks))
axes.set(xlabel="ranks", ylabel="efficiency", ylim=0)
axes.legend()
figure.savefig("scaling.png", dpi=150)

with open("scaling.csv", "w", newline="") as file:
    csv.writer(file).writerows([header, *table])
for line in [header, *table]:
    print(*(f"{entry:>{max(len(title), 7)}}" for entry, title in zip(line, header)))
REPORT
