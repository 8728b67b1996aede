"""Samples with landscapes, shapes, defects and twists, each also built bond by bond.

`Built` follows the manual's definitions, and uses nothing of the program but a clean lattice.
"""

import itertools

import numpy as np
import pytest

import cpgf_mpi
from support.lattices import random_lattice
from support.runs import EXACT
from support.structures import Amorphous

BOND = 0.142
ALONG, ACROSS = np.sqrt(3) / 2 * BOND, 1.5 * BOND
FLUX_QUANTUM = 4135.667696923859


class Built:
    """Orbitals by their places, and bonds as (start, end, vector, turns round each side): value."""

    def __init__(self, model):
        self.positions, self.energies, self.bonds = {}, {}, {}
        self.periodic = np.broadcast_to(model.boundaries, len(model.geometry.grid)) == "periodic"
        self.spin = model.spin_degeneracy
        self.moved, self.growth = lambda point: point, 1.0
        if isinstance(model, cpgf_mpi.Graphene):
            self._graphene(model.sites)
        else:
            self._crystal(model.lattice, model.cells)
        self.count = len(self.positions)
        self.volume = np.sqrt(np.linalg.det(self.sides @ self.sides.T))

    def _graphene(self, sites):
        self.size, self.sides = sites, np.diag([ALONG, ACROSS, 0])[:2] * np.c_[list(sites)]
        for x, y in np.ndindex(*sites):
            self.positions[x, y] = np.array([x * ALONG, y * ACROSS - (x + y) % 2 * BOND / 2, 0])
            self.energies[x, y] = 0.0
        for x, y in np.ndindex(*sites):
            if (x + y) % 2 == 0:
                for end in (x + 1, y), (x - 1, y), (x, y + 1):
                    self.join((x, y), end, -2.7)

    def _crystal(self, lattice, cells):
        lattice = cpgf_mpi.preset(lattice) if isinstance(lattice, str) else lattice
        vectors = np.array([[*vector, 0, 0][:3] for vector in lattice.vectors])
        self.size, self.sides = cells, vectors * np.c_[list(cells)]
        for cell, orbital in itertools.product(np.ndindex(*cells), lattice.orbitals):
            self.add((*cell, orbital.name), cell @ vectors + [*orbital.position, 0, 0][:3])
            self.energies[*cell, orbital.name] = orbital.onsite
        for cell, hop in itertools.product(np.ndindex(*cells), lattice.hoppings):
            self.join((*cell, hop.from_), (*np.add(cell, hop.cell), hop.to), complex(*hop.value))

    def add(self, place, position, energy=0.0):
        self.positions[place], self.energies[place] = position, energy

    def wrapped(self, place):
        """The place within the lattice, and how often it has gone round each side."""
        axes = len(self.size)
        turns, cell = np.divmod(place[:axes], self.size)
        return (*cell, *place[axes:]), turns

    def join(self, start, end, value):
        """It replaces a bond that is there."""
        (start, before), (end, after) = self.wrapped(start), self.wrapped(end)
        if (before != 0)[~self.periodic].any() or (after != 0)[~self.periodic].any():
            return
        self.bonds.pop((end, start, tuple(before - after)), None)
        self.bonds[start, end, tuple(after - before)] = value

    def vector(self, start, end, turns):
        return self.positions[end] + turns @ self.sides - self.positions[start]

    def remove(self, places):
        for place in places:
            del self.energies[place]

    def inside(self, condition):
        return [place for place in self.energies if condition(*self.positions[place])]

    def cut_to(self, condition):
        self.remove(set(self.energies) - set(self.inside(condition)))
        self.volume *= len(self.energies) / self.count
        self.count = len(self.energies)

    def shift(self, potential):
        for place in self.energies:
            self.energies[place] += potential(*self.positions[place])

    def multiply(self, factor):
        """By a function of each bond's start, end and turns."""
        for start, end, turns in self.bonds:
            first = self.positions[start]
            last = first + self.vector(start, end, turns)
            self.bonds[start, end, turns] *= factor(first, last, np.array(turns))

    def twist(self, twist):
        self.multiply(lambda start, end, turns: np.exp(2j * np.pi * turns @ twist))

    def field(self, tesla):
        """In the symmetric gauge, which needs open sides. It comes after any strain."""

        def phase(start, end, _):
            area = np.cross(self.moved(start), self.moved(end))[2] / 2
            return np.exp(2j * np.pi * tesla * area / FLUX_QUANTUM)

        self.multiply(phase)

    def strain(self, displacement, decay=3.37):
        def factor(start, end, _):
            moved = self.moved(end) - self.moved(start)
            return np.exp(-decay * (np.linalg.norm(moved) / np.linalg.norm(end - start) - 1))

        def area_factor(point):
            along_x, along_y = (
                self.moved(point + 1e-6 * e) - self.moved(point) for e in np.eye(3)[:2]
            )
            return np.cross(along_x, along_y)[2] / 1e-12

        self.moved = lambda point: point + displacement(*point)
        self.multiply(factor)
        self.growth = np.mean([area_factor(self.positions[place]) for place in self.energies])

    def wells(self, centres, well):
        turns = itertools.product(*(range(-9, 10) if wraps else [0] for wraps in self.periodic))
        images = np.array(list(turns)) @ self.sides
        for centre in centres:
            points = self.positions[centre] + images
            self.shift(lambda *r, at=points: well(np.linalg.norm(at - r, axis=1)).sum())

    def matrices(self):
        """H, and ħv along x."""
        index = {place: number for number, place in enumerate(self.energies)}
        h, v = np.zeros((2, len(index), len(index)), complex)
        for (start, end, turns), value in self.bonds.items():
            if start in index and end in index:
                h[index[start], index[end]] += value
                first = self.positions[start]
                step = self.moved(first + self.vector(start, end, turns)) - self.moved(first)
                v[index[start], index[end]] += 1j * value * step[0]
        return h + h.conj().T + np.diag(list(self.energies.values())), v + v.conj().T

    def values(self, energies, broadening):
        """The DOS and σ_xx."""
        h, v = self.matrices()
        levels, states = np.linalg.eigh(h)
        weights = broadening / (np.subtract.outer(energies, levels) ** 2 + broadening**2)
        squares = np.abs(states.conj().T @ v @ states) ** 2
        sigma = 2 * self.spin / self.volume * np.einsum("en,nm,em->e", weights, squares, weights)
        return self.spin * weights.sum(axis=1) / np.pi / self.count, sigma


ENERGIES, BROADENING = [-0.9], 5.0
GRID = {"energies": ENERGIES, "broadenings": BROADENING, "tolerance": 1e-11}
SAMPLES = {}
"""By name: the job, and what makes the same sample of a clean `Built`."""


def job_of(model, *disorder, run=EXACT):
    conductivity = GRID | {"method": "single-energy"}
    return cpgf_mpi.Job(
        model=model, disorder=disorder, run=run, dos=GRID, conductivity=conductivity
    )


def sample(model, *disorder):
    def register(build):
        SAMPLES[build.__name__] = (lambda: job_of(model, *disorder)), build

    return register


def assert_as_built(name, result):
    built = Built(result.job.model)
    SAMPLES[name][1](built)
    dos, sigma = built.values(ENERGIES, BROADENING)
    (case,) = result.cases
    np.testing.assert_allclose(case.curve("dos").value, dos, rtol=1e-8)
    # The area of an unevenly strained sample depends a little on where its rim is drawn.
    growth = case.job.system.volume / built.volume
    assert growth == pytest.approx(built.growth, rel=1e-8 if built.growth == 1 else 1e-3)
    np.testing.assert_allclose(case.curve("conductivity").value * growth, sigma, rtol=1e-8)


SKEW = {"lattice": random_lattice(2, is_complex=True), "cells": [3, 7]}


@sample(
    {"sites": [7, 6], "boundaries": "open", "shape": "hypot(x - 0.4, y - 0.5) < 0.5"},
    {"concentration": 1.0, "where": "x % 0.5 < 0.1 and y > 0.3"},
)
def flake_with_holes(built):
    built.cut_to(lambda x, y, z: np.hypot(x - 0.4, y - 0.5) < 0.5)
    built.remove(built.inside(lambda x, y, z: x % 0.5 < 0.1 and y > 0.3))


@sample(
    {"sites": [6, 6], "twist": [0.25, -0.4]},
    {"kind": "onsite", "profile": "2 * tanh((x - 0.3) / 0.2) + y"},
    {"kind": "bonds", "profile": "1 + 0.5 * sin(5 * x + y)", "where": "y > 0.3"},
)
def twisted_junction(built):
    def factor(start, end, _):
        x, y, _ = (start + end) / 2
        return 1 + 0.5 * np.sin(5 * x + y) * (y > 0.3)

    built.shift(lambda x, y, z: 2 * np.tanh((x - 0.3) / 0.2) + y)
    built.multiply(factor)
    built.twist([0.25, -0.4])


def _ramp(x, y, z):
    return np.tanh(x * y) - 0.5


_STEPS = np.arange(42.0).reshape(3, 7, 2) / 40


@sample(
    SKEW | {"shape": lambda x, y, z: x + y < 2.2},
    {"kind": "onsite", "profile": _ramp},
    {"kind": "onsite", "profile": _STEPS, "where": lambda x, y, z: y > 0.5},
    {"kind": "bonds", "profile": _ramp},
    {"kind": "strain", "displacement": [lambda x, y, z: 0.004 * y * y, "0.03 * x"]},
)
def from_python(built):
    built.cut_to(lambda x, y, z: x + y < 2.2)
    built.shift(_ramp)
    for place in built.inside(lambda x, y, z: y > 0.5):
        built.energies[place] += _STEPS[*place[:2], "sp".index(place[2])]
    built.multiply(lambda start, end, _: _ramp(*(start + end) / 2))
    built.strain(lambda x, y, z: np.array([0.004 * y * y, 0.03 * x, 0]))


@sample(
    {"sites": [5, 6], "boundaries": "open", "magnetic_field": 5500},
    {
        "kind": "strain",
        "displacement": ["0.1 * x * y", "0.05 * (x**2 - y**2)", "0.02 * sin(9 * x)"],
    },
)
def strained_in_a_field(built):
    built.strain(
        lambda x, y, z: np.array([0.1 * x * y, 0.05 * (x**2 - y**2), 0.02 * np.sin(9 * x)])
    )
    built.field(5500)


@sample(
    SKEW,
    {"kind": "gaussian", "positions": [[0, 0, "s"], [2, 5, "p"]], "radius": 0.3, "value": -1.5},
    {
        "kind": "coulomb",
        "positions": [[1, 6, "p"]],
        "screening_length": 0.4,
        "height": 0.3,
        "permittivity": 4,
        "charge": -2,
    },
)
def impurities(built):
    def coulomb(r):
        d = np.hypot(r, 0.3)
        return 2 * 1.43996454 / 4 * np.exp(-d / 0.4) / d * (r <= 4)

    built.wells([(0, 0, "s"), (2, 5, "p")], lambda r: -1.5 * np.exp(-(r**2) / 0.18) * (r <= 1.8))
    built.wells([(1, 6, "p")], coulomb)


@sample(
    {"sites": [6, 8]},
    {"kind": "defects", "pattern": "Stone Wales", "orientation": 2, "positions": [[1, 7], [4, 2]]},
    {"kind": "defects", "pattern": "divacancy", "orientation": 3, "positions": [[5, 5]]},
)
def named_defects(built):
    for x, y in (1, 7), (4, 2):
        built.join((x, y), (x - 1, y), 0)
        built.join((x, y + 1), (x + 1, y + 1), 0)
        built.join((x, y), (x + 1, y + 1), -2.7)
        built.join((x, y + 1), (x - 1, y), -2.7)
    built.remove([(5, 5), (0, 5)])


@sample(
    {"sites": [5, 7], "boundaries": "open", "magnetic_field": 2000},
    {
        "kind": "defects",
        "positions": [[0, 0], [3, 3], [2, 6]],
        "remove": [[0, 1]],
        "add": [{"name": "N", "position": [0.05, 0.1], "onsite": -1.0}],
        "hoppings": [
            {"from": "N", "to": [1, 1], "value": [-2.0, 0.5]},
            {"from": [0, 0], "to": "N", "value": -3.0},
            {"from": [1, 0], "to": [0, 0], "value": [-1.0, 0.3]},
            {"from": [1, 1], "to": [-1, 0], "value": 0.4},
        ],
        "onsite": [{"site": [1, 0], "value": 0.7}],
    },
)
def own_defect(built):
    for x, y in (0, 0), (3, 3), (2, 6):
        built.add((x, y, "N"), built.positions[x, y] + [0.05, 0.1, 0], -1.0)
        built.remove([(x, y + 1)] if y < 6 else [])
        built.join((x, y, "N"), (x + 1, y + 1), -2 + 0.5j)
        built.join((x, y), (x, y, "N"), -3)
        built.join((x + 1, y), (x, y), -1 + 0.3j)
        built.join((x + 1, y + 1), (x - 1, y), 0.4)
        built.energies[x + 1, y] += 0.7
    built.field(2000)


@sample(
    {"lattice": "cubic", "cells": [2, 3, 6], "twist": [0.1, 0.2, 0.3], "shape": "x + y + z > 1.5"},
    {"kind": "onsite", "profile": "x - y * z / 5"},
    {
        "kind": "defects",
        "positions": [[1, 2, 5]],
        "remove": [[0, 0, -1]],
        "hoppings": [{"from": [0, 0, 0], "to": [0, 1, 1], "value": 2}],
    },
)
def solid(built):
    built.cut_to(lambda x, y, z: x + y + z > 1.5)
    built.shift(lambda x, y, z: x - y * z / 5)
    built.remove([(1, 2, 4, "A")])
    built.join((1, 2, 5, "A"), (1, 3, 6, "A"), 2)
    built.twist([0.1, 0.2, 0.3])


@sample({"lattice": "kane-mele", "cells": [2, 3], "zeeman": [0.5, -0.7, 0.9], "twist": [0, 0.3]})
def zeeman(built):
    for x, y, site in itertools.product(range(2), range(3), "AB"):
        up, down = (x, y, f"{site}_up"), (x, y, f"{site}_down")
        built.energies[up] += 0.9
        built.energies[down] -= 0.9
        built.join(up, down, 0.5 + 0.7j)
    built.twist([0, 0.3])


# ---- Random ones, which only the program can draw

RANDOM = [
    {"kind": "onsite", "deviation": 0.3, "correlation_length": 0.4},
    {"kind": "gaussian", "concentration": 0.05, "radius": 0.2, "width": 1.0, "where": "x > 0.5"},
    {"kind": "coulomb", "concentration": 0.02, "screening_length": 0.1, "height": 0.5},
    {"kind": "adatoms", "concentration": 0.3, "energy": 0.1, "hopping": 1.0, "where": "x < 1"},
    {"kind": "bonds", "width": 0.3, "concentration": 0.5, "where": "sin(3 * x) > 0"},
    {"kind": "defects", "pattern": "divacancy", "concentration": 0.03},
]
STONE_WALES = {"kind": "defects", "pattern": "stone-wales", "concentration": 0.04}
RANDOM_MODELS = {
    "graphene": ({"sites": [70, 24], "magnetic_flux": 0.01, "round_field": True}, STONE_WALES),
    "folded chain": ({"lattice": random_lattice(1, False), "cells": [512], "shape": "x > 0.4"},),
    "solid": ({"lattice": random_lattice(3, True), "cells": [4, 4, 9]},),
}
RANDOM_NAMES = [*RANDOM_MODELS, "structure"]


def random_job(name, **run):
    if name == "structure":
        model = Amorphous.of([5, 14], 2, orbitals_a_site=2).structure(cells=[1, 4])
        holes = {"concentration": 0.5, "where": "y % 9 < 2"}
        disorder = [*RANDOM[:3], holes, {"kind": "onsite", "profile": "sin(x * y)"}]
    else:
        keys, *more = RANDOM_MODELS[name]
        model, disorder = keys | {"twist": "random"}, [*RANDOM, *more]
    table = {"energies": [0.4], "broadenings": 3.0, "moments": 16}
    return cpgf_mpi.Job(
        model=model,
        disorder=disorder,
        run={"precision": "double", "realisations": 2, **run},
        dos=table,
    )
