"""Small devices, each with what `landauer.ExactDevice` must know of its leads."""

from typing import NamedTuple

import numpy as np

import cpgf_mpi
from support.landauer import ExactDevice, everywhere

UNIT = {"parameters": {"hopping": 1.0, "spacing": 1.0}, "boundaries": "open"}
WIRE = {"lattice": "square", "cells": [14, 6], **UNIT}
DIRT = {"kind": "onsite", "width": 1.5}
ENERGIES = [-3.3, -2.0, -0.9]
ZIGZAG, ARMCHAIR = 0.142 * 3**0.5, 0.426
"""The periods of graphene along x and along y, in nm."""
HONEYCOMB = cpgf_mpi.preset("honeycomb").cell_vectors


def two_leads(*direction, **keys):
    ways = ("left", -1), ("right", 1)
    return [{"name": name, "direction": np.multiply(way, direction), **keys} for name, way in ways]


def two_faces(*period):
    return [(way * np.array(period), everywhere) for way in (-1, 1)]


class Device(NamedTuple):
    keys: dict
    faces: list
    wraps: list | None = None

    def job(self, **tables):
        return cpgf_mpi.Job(**self.keys).replaced(**tables)

    def exact(self, job, realisation=0):
        return ExactDevice(job, self.faces, realisation, self.wraps)

    def assert_exact(self, result):
        """The conductances are within 0.5% of the exact solver's, and within their errors."""
        curve = result.conductance()
        expected = self.exact(result.job).conductances(result.job.conductance.energies)
        np.testing.assert_allclose(curve.value, expected, rtol=0.005, atol=0.001)
        assert (np.abs(curve.value - expected) <= curve.error).all()
        assert curve.warnings == ()


def device(model, leads, faces, energies=ENERGIES, disorder=(), wraps=None):
    keys = {"model": model, "leads": leads, "disorder": disorder}
    return Device(keys | {"conductance": {"energies": energies}}, faces, wraps)


def hall_bar(flux, energies):
    probes = {"top 1": (1, 6), "top 2": (1, 17), "bottom 1": (-1, 6)}
    leads = [
        {"name": name, "direction": [0, way], "where": f"abs(x - {x}) < 4"}
        for name, (way, x) in probes.items()
    ]
    faces = [([0, way], lambda x, y, z, at=at: abs(x - at) < 4) for way, at in probes.values()]
    model = WIRE | {"cells": [24, 12], "magnetic_flux": flux}
    disorder = DIRT | {"width": 0.5}
    return device(model, two_leads(1, 0) + leads, two_faces(1, 0) + faces, energies, disorder)


DEVICES = {
    "clean wire": device(WIRE, two_leads(1, 0), two_faces(1, 0)),
    "disordered wire": device(WIRE, two_leads(1, 0), two_faces(1, 0), disorder=DIRT),
    "point contact": device(
        WIRE | {"cells": [24, 10]},
        two_leads(1, 0),
        two_faces(1, 0),
        [-3.5, -3.1, -2.6],
        {"kind": "onsite", "profile": "exp(-((x - 11.5) / 5)**2) * (0.2 + ((y - 4.5) / 3)**2)"},
    ),
    "graphene": device(
        {"sites": [60, 7], "boundaries": ["periodic", "open"]},
        two_leads(0, 1, potential=-1.6),
        two_faces(0, ARMCHAIR),
        [0.0],
        wraps=[30 * ZIGZAG, 0, 0],
    ),
    "hall bar": hall_bar(0.1, [-2.9]),
    "solid": device(
        {"lattice": "cubic", "cells": [3, 3, 9], "magnetic_flux": 0.03, **UNIT},
        two_leads(0, 0, 1),
        two_faces(0, 0, 1),
        [-4.1, -1.3],
        DIRT,
    ),
}
"""The devices that every way of running must get right."""

FURTHER_DEVICES = {
    "folded chain": device(
        {"lattice": "chain", "cells": [128], **UNIT},
        two_leads(1),
        two_faces(1),
        [-1.1, 0.3],
        DIRT | {"width": 0.4},
    ),
    "zigzag ribbon of odd length": device(
        {"sites": [11, 6], "boundaries": "open"},
        two_leads(1, 0),
        two_faces(ZIGZAG, 0),
        [0.8, -1.1],
        {"kind": "vacancies", "concentration": 0.05},
    ),
    "metallic armchair ribbon": device(
        {"sites": [5, 9], "boundaries": "open"},
        two_leads(0, 1),
        two_faces(0, ARMCHAIR),
        [0.0, 0.01, 1.0],
    ),
    "slanted lead, adatoms and bond disorder in a field": device(
        {"lattice": "honeycomb", "cells": [10, 8], "boundaries": "open", "magnetic_field": 300},
        [two_leads(1, 0)[0], {"name": "slanted", "direction": [1, 1], "where": "x > 1.9"}],
        [(-HONEYCOMB[0], everywhere), (HONEYCOMB[0] + HONEYCOMB[1], lambda x, y, z: x > 1.9)],
        [1.0, 1.9],
        [
            {"kind": "adatoms", "concentration": 0.05, "energy": 0.3, "hopping": 2},
            {"kind": "bonds", "width": 0.2},
        ],
    ),
    "spins": device(
        {"lattice": "kane-mele", "cells": [6, 3], "boundaries": "open", "zeeman": [0.1, 0, 0.05]},
        two_leads(1, 0),
        two_faces(*cpgf_mpi.preset("kane-mele").cell_vectors[0]),
        [0.35],
        DIRT,
    ),
    "bend cut by a shape": device(
        WIRE | {"cells": [10, 10], "shape": "(y < 3.5) or (x > 5.5)"},
        [two_leads(1, 0)[0], two_leads(0, 1)[1]],
        [([-1, 0], lambda x, y, z: x < 1), ([0, 1], lambda x, y, z: y > 8)],
        [-3.1, -1.9],
    ),
}
