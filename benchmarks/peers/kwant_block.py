"""Kwant's transmission through a block with two leads along x. It runs in Kwant's own Python.

python kwant_block.py INPUT.npz, with the arrays `onsite` and `energies`. It prints JSON.
"""

import json
import resource
import sys
import time

import numpy as np


def main(path: str) -> None:
    sys.path.pop(0)  # the other peers' modules have the names of their packages
    import kwant
    from kwant.solvers import mumps

    given = np.load(path)
    onsite = given["onsite"]
    lattice = kwant.lattice.general(np.eye(onsite.ndim), norbs=1)
    block = kwant.Builder()
    lead = kwant.Builder(kwant.TranslationalSymmetry(-np.eye(onsite.ndim)[0]))
    for place, energy in np.ndenumerate(onsite):
        block[lattice(*place)] = energy
    for across in np.ndindex(onsite.shape[1:]):
        lead[lattice(0, *across)] = 0.0
    block[lattice.neighbors()] = lead[lattice.neighbors()] = -1.0
    block.attach_lead(lead)
    block.attach_lead(lead.reversed())
    system = block.finalized()
    transmissions, seconds = [], []
    for energy in given["energies"]:
        started = time.perf_counter()
        matrix = mumps.smatrix(system, energy, out_leads=[1], in_leads=[0])
        transmissions.append(matrix.transmission(1, 0))
        seconds.append(time.perf_counter() - started)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = {"transmissions": transmissions, "seconds": seconds, "bytes": peak}
    print(json.dumps(found | {"version": kwant.__version__}))


if __name__ == "__main__":
    main(sys.argv[1])
