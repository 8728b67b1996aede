"""Small jobs with a window, which are long enough in moments for it to be used."""

import numpy as np

import cpgf_mpi
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from support.lattices import crystal_job
from support.runs import make_job

DOUBLE = {"precision": "double"}
ONSITE = [{"kind": "onsite", "width": 0.5}]


def table(low, high, broadening, **more):
    energies = np.linspace(low, high, 5).tolist()
    return {"energies": energies, "broadenings": broadening, "window": [low, high], **more}


def graphene(run=DOUBLE, sites=(10, 12), model=(), **more):
    own = table(-0.3, 0.3, 0.2) | more
    return make_job(sites, model=model, run=run, dos=None, conductivity=own)


def graphene_in_a_field(run=DOUBLE, sites=(10, 12)):
    field = 2 * FLUX_QUANTUM / cpgf_mpi.Graphene(sites=sites).geometry.volume
    return graphene(run, sites, {"magnetic_field": field}, **table(0.8, 1, 0.2, component="xy"))


def haldane(run=DOUBLE, cells=(4, 6), dos=None, **more):
    own = table(0.6, 0.9, 0.12, component=["xx", "xy"]) | more
    return crystal_job("haldane", cells, ONSITE, run, dos=dos, conductivity=own)


def whole(job):
    """The same sample without the window."""
    plain = job.plain()
    for name in ("conductivity", "response"):
        if plain.get(name):
            plain[name] = plain[name] | {"window": None}
    if plain.get("conductivity"):
        plain["conductivity"]["method"] = "full-spectrum"
    return cpgf_mpi.Job(**plain)
