"""Jobs on the structures that importers give."""

import numpy as np

import cpgf_mpi
from support.runs import EXACT


def job_of(structure, **tables):
    dos = {"energies": [0.3], "broadenings": [1.0], "tolerance": 1e-12}
    return cpgf_mpi.Job(model=structure, run=EXACT, **{"dos": dos, **tables})


def levels_of(structure):
    return np.linalg.eigvalsh(job_of(structure).matrices().hamiltonian.toarray())
