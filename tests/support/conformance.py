"""The cases and the scripts with which an engine is held to the reference engine."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import cpgf_mpi
from cpgf_mpi.engines.base import BlockShape, Pass, Setup, Storage, Vector
from cpgf_mpi.engines.reference import ReferenceBackend
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.geometry.bonds import Element
from cpgf_mpi.geometry.crystal import CrystalGeometry
from cpgf_mpi.hamiltonian.operators import CellOperator, Commutator, velocity
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from cpgf_mpi.stages.momenta import PlaneWave
from support.lattices import DISORDER, crystal_job, random_lattice
from support.runs import make_job
from support.strips import Strips
from support.structures import SITE_DISORDER, Amorphous, square_lattice, structure_job

OPEN = {"boundaries": "open"}


@dataclass(frozen=True)
class Case:
    job: cpgf_mpi.Job
    dtype: type
    depth: int
    cuts: tuple = ()
    """Where the second and later strips begin, when the lattice is split."""
    start: Sublattice | None = None
    slabs: int = 3

    @property
    def setup(self):
        return Setup(self.job.system, self.job.system.scale(), self.dtype, self.depth, self.slabs)


def graphene(sites, disorder=None, **model):
    return make_job(sites, model=model, disorder=disorder)


def crystal(axes, is_complex, cells, disorder="all", **model):
    return crystal_job(random_lattice(axes, is_complex), cells, DISORDER[disorder], model=model)


def many_hoppings():
    """More terms than the GPU's kernel writes out."""
    dice, cells = np.random.default_rng(1), [(x, y) for x in range(-3, 4) for y in range(1, 4)]
    hoppings = [
        {"from": one, "to": other, "cell": cell, "value": (0.1 * dice.normal(size=2)).tolist()}
        for one in "sp"
        for other in "sp"
        for cell in cells
    ]
    return crystal_job(random_lattice(2, True) | {"hoppings": hoppings}, [9, 26], DISORDER["all"])


def graphene_in_a_field():
    field = 3 * FLUX_QUANTUM / cpgf_mpi.Graphene(sites=(70, 22)).geometry.volume
    disorder = [
        {"concentration": 0.1, "balanced": True},
        {"kind": "bonds", "deviation": 0.1, "concentration": 0.5},
        {"kind": "onsite", "value": 1.0, "positions": [[3, 0], [4, 21], [69, 9]]},
        DISORDER["adatoms"][0] | {"sublattice": "A"},
    ]
    return graphene((70, 22), disorder, magnetic_field=field)


def ladder():
    lattice = random_lattice(1, True)
    lattice["orbitals"][1]["position"] = [0.1, 0.2]
    return crystal_job(lattice, [768], DISORDER["all"], model=OPEN | {"magnetic_field": 50})


def kane_mele():
    disorder = [
        {"concentration": 0.1, "balanced": True},
        {"kind": "onsite", "width": 1},
        DISORDER["bonds"][0],
    ]
    model = {
        "parameters": {"rashba": 0.1},
        "boundaries": ["open", "periodic"],
        "magnetic_field": 100,
    }
    return crystal_job("kane-mele", [6, 15], disorder, model=model)


def bipartite(lattice, cells, *disorder, **model):
    return crystal_job(lattice, cells, [{"concentration": 0.1}, *disorder], model=model)


def lieb():
    """One sublattice has two components, which are not next to each other."""
    places = {"x": [0.1, 0], "corner": [0, 0], "y": [0, 0.1]}
    bonds = [("x", [0, 0], 1), ("x", [-1, 0], 0.7), ("y", [0, 0], [0, 1]), ("y", [0, -1], 1.2)]
    return {
        "vectors": [[0.2, 0], [0, 0.2]],
        "spin_degeneracy": 2,
        "orbitals": [{"name": name, "position": place} for name, place in places.items()],
        "hoppings": [
            {"from": "corner", "to": name, "cell": cell, "value": value}
            for name, cell, value in bonds
        ],
    }


def amorphous(sides, periodic_sides, is_complex, **keys):
    sample = Amorphous.of(sides, periodic_sides, is_complex, orbitals_a_site=1 + is_complex)
    return structure_job(sample.structure(**keys), SITE_DISORDER)


def chain_with_a_long_bond():
    """Its offsets need 32 bits."""
    dice = np.random.default_rng(2)
    start = np.arange(70_000)
    end = np.minimum(start + dice.integers(1, 50, len(start)), start[-1])
    end[0] = 33_000
    half = sparse.coo_array((dice.normal(size=len(start)), (start, end)))
    model = cpgf_mpi.Structure(hamiltonian=half + half.T, positions=start, spin_degeneracy=2)
    return structure_job(model, run={})


def bilayer(cells, cutoff=0.35, **keys):
    return structure_job(cpgf_mpi.twisted_bilayer_graphene(1, cells=cells, cutoff=cutoff, **keys))


A, B = Sublattice.A, Sublattice.B
CASES = {
    "graphene in whole tiles": Case(graphene((960, 120)), np.float32, 14, (59,), A, slabs=1),
    "graphene with a ragged tile": Case(graphene((966, 66)), np.float32, 16, (21, 42), B, slabs=16),
    "graphene, open and odd": Case(graphene((499, 47), **OPEN), np.float64, 7, (20,), A),
    "graphene narrower than a lane": Case(graphene((6, 40)), np.float32, 14, (17,), A),
    "graphene on both sublattices": Case(graphene((2214, 54)), np.float32, 6, (27,), slabs=2),
    "graphene on both, half open": Case(
        graphene((250, 31), boundaries=["periodic", "open"]), np.float64, 3, (9, 20)
    ),
    "graphene a step at a time": Case(
        graphene((26, 6), {"positions": [[0, 0], [25, 5]]}), np.float64, 1, (2, 4), A
    ),
    "graphene in a field": Case(graphene_in_a_field(), np.float64, 3, (11,)),
    "a honeycomb on one sublattice": Case(
        bipartite("honeycomb", [1100, 40]), np.float32, 9, (19,), A
    ),
    "a honeycomb in a field, on one": Case(
        bipartite("honeycomb", [12, 20], magnetic_flux=1 / 80, twist=[0.2, 0.3]),
        np.float64,
        4,
        (9,),
        B,
    ),
    "unequal sublattices": Case(
        bipartite(lieb(), [9, 21], *DISORDER["bonds"]), np.float64, 3, (9,), B
    ),
    "a chessboard": Case(bipartite("square", [70, 22]), np.float32, 5, (11,), A),
    "a chessboard, open and odd": Case(
        bipartite("square", [33, 19], *DISORDER["bonds"], **OPEN, magnetic_field=90),
        np.float64,
        3,
        (8,),
        B,
    ),
    "a chessboard on both": Case(bipartite("square", [6, 18]), np.float64, 4, (9,)),
    "a cubic chessboard in a field": Case(
        bipartite("cubic", [6, 4, 14], magnetic_flux=1 / 12), np.float64, 3, (7,), A
    ),
    "a folded chain on one sublattice": Case(bipartite("chain", [1170]), np.float64, 4, (31,), A),
    "a folded chain": Case(crystal(1, False, [1536]), np.float64, 4, (100,)),
    "an open, folded ladder in a field": Case(ladder(), np.float64, 2, (50,)),
    "a chain of prime length": Case(crystal(1, True, [1031], "vacancies"), np.float32, 5, (500,)),
    "a wide sheet": Case(crystal(2, False, [1100, 30]), np.float32, 3, (14,), slabs=1),
    "an open solid in a field": Case(
        crystal(3, True, [7, 5, 18], **OPEN, magnetic_field=300), np.float64, 2, (9,)
    ),
    "a solid thinner than its bonds": Case(
        crystal(3, False, [2, 3, 9], "uniform"), np.float64, 1, (4,)
    ),
    "orbitals that share a site": Case(kane_mele(), np.float32, 2, (8,)),
    "many hoppings": Case(many_hoppings(), np.float64, 2, (13,)),
    "an amorphous sheet": Case(amorphous([12, 24], 2, False), np.float32, 2, (8,)),
    "a flake in a field": Case(amorphous([5, 20], 0, True, magnetic_field=90), np.float64, 2, (8,)),
    "a crystal as one matrix": Case(
        structure_job(square_lattice(70, 80), SITE_DISORDER), np.float32, 3, (9, 40)
    ),
    "a chain with a long bond": Case(chain_with_a_long_bond(), np.float32, 1),
    "a bilayer of many cells": Case(bilayer([9, 40], boundaries="open"), np.float64, 2, (17,)),
    "a complex cell, repeated": Case(
        amorphous([3, 3], 2, True, cells=[33, 40]), np.float64, 1, (31,)
    ),
}


def storage_for(case):
    system = case.job.system
    components = system.row_shape[0] if case.start is None else system.sublattices.most_components
    blocks = {"left": BlockShape(2, 3, components), "right": BlockShape(2, 2, components)}
    return Storage(
        ("v", "v'", "a", "b"), blocks, needs_signs=True, exchanged=2 if case.start is None else 1
    )


def loaded(backend, case, **split):
    system = case.job.system
    strips = Strips(backend, case.setup, storage_for(case), **split)
    strips.each("load", Realisation(system, 1, 1), RandomSigns(np.uint64(1)))  # to be replaced
    strips.each("load", Realisation(system, 7, 2), RandomSigns(np.uint64(2**63 + 5)))
    return strips


def assert_conforms(script, backend, case, **split):
    """`script` drives some strips, and yields what it sees under a name."""
    expected = script(loaded(ReferenceBackend(), case), case)
    found = script(loaded(backend, case, **split), case)
    tolerance = 2e-5 if case.dtype is np.float32 else 1e-12
    for (name, values), (_, reference) in zip(found, expected, strict=True):
        scale = np.abs(reference).max()
        assert scale > 0, name
        np.testing.assert_allclose(values, reference, rtol=0, atol=tolerance * scale, err_msg=name)


def recursion(strips, case):
    """Two full passes, a short one, a pass with accumulators, and two with source terms.

    After the first pass the coefficients come in pairs, as the CPU's patches need them.
    """
    dice, depth = np.random.default_rng(0), case.depth
    vector = Vector("v", case.start)
    strips.each("seed", vector, None)
    strips.each("assign", "a", 0.5, vector)
    passes = [
        (depth, {}),
        (depth, {}),
        (max(depth - 1, 1), {}),
        (depth, {"accumulate": {"a": dice.normal(size=depth), "b": np.resize([1.5, 0], depth)}}),
        (depth, {"source_terms": dice.normal(size=depth)}),
        (depth, {"source_terms": np.resize([0, 0.7], depth)}),
    ]
    for number, (count, extras) in enumerate(passes):
        coefficients = dice.uniform(1, 2, count).repeat(2 if number else 1)[:count]
        sums = strips.advance(Pass(vector, coefficients, **extras))
        vector = vector.after(count)
        if "source_terms" not in extras:
            yield f"the sums of pass {number}", sums
        yield f"the vectors after pass {number}", [strips.vector(name) for name in ("v", "v'")]
    yield "the accumulators", [strips.vector(name) for name in ("a", "b")]


def cell_operator(system):
    """An operator within the first site, and along the last bond of a lattice without phases."""
    geometry = system.geometry
    here = (0,) * len(geometry.grid)
    last = next(iter(geometry.unit_cell.site_orbitals.values()))[-1]
    elements = [Element(0, 0, here, 0.7)]
    pairs = [(last, 0, here, 0.2 - 1j)] if last else []
    if isinstance(geometry, CrystalGeometry) and not system.separable_terms:
        bond = geometry.stencil[0][-1]
        pairs.append((bond.start, bond.end, bond.shift, -0.4 + 0.3j))
    for start, end, shift, value in pairs:
        back = tuple(-step for step in shift)
        imaginary = value.imag if system.is_complex else 0.0
        elements.append(Element(start, end, shift, value.real, imaginary))
        elements.append(Element(end, start, back, value.real, -imaginary))
    return CellOperator(tuple(elements))


def operations(strips, case):
    """All but the passes."""
    vector, other = Vector("v", case.start), Vector("a", case.start)
    sublattices = case.job.system.sublattices
    strips.each("seed", vector, None)
    strips.apply(Commutator((0, 0)), vector, vector.partner)
    yield "a nested commutator", strips.vector(vector.partner.name)
    for axis in range(len(case.job.geometry.grid)):
        strips.apply(velocity(axis), vector, vector.partner)
        yield f"K along {axis}", strips.vector(vector.partner.name)
    strips.apply(velocity(0), vector.partner, other)
    yield "a dot product", strips.total("dot", vector, other)
    strips.each("assign", "b", -2.0, other)
    yield "an assigned vector", strips.vector("b")

    kept = [vector, other, vector.partner]
    for parity, number in np.ndindex(2, 3):
        strips.each("keep", kept[(parity + number) % 3], "left", (parity, number))
    for parity, number in np.ndindex(2, 2):
        strips.set_block(
            "right", (parity, number), (1 + number) * strips.block("left", (1 - parity, 2 - number))
        )
    yield "a block's vector", strips.block("right", (1, 1))
    dice = np.random.default_rng(2)
    for made, taken, adds in [(2, 2, False), (3, 1, True)]:
        strips.each("project", "right", "left", dice.normal(size=(2, made, taken)), adds)
        yield "projected vectors", [strips.block("left", entry) for entry in np.ndindex(2, 3)]
    yield "some products", strips.total("products", "left", "right", (2, 1), False)
    yield (
        "all products",
        strips.total("products", "left", "right", (3, 2), case.job.system.is_complex),
    )

    strips.each("add", "b", 0.5 - 2j if case.job.system.is_complex else 0.5, "v")
    yield "a sum of vectors", strips.vector("b")
    on_its_sublattice = 0 if case.start is None else sublattices.components(case.start)[0]
    strips.each(
        "seed",
        other,
        PlaneWave((0.3,) * len(case.job.geometry.grid), on_its_sublattice, "real"),
    )
    yield "a start from the host", strips.vector("a")
    if case.start is None and not case.job.system.splits_in_sublattices:
        strips.apply(cell_operator(case.job.system), vector, other)
        yield "an operator of its own", strips.vector("a")

    strips.set_vector("b", strips.vector("a")[::-1])
    strips.each("clear", vector.partner)
    yield "written and cleared vectors", [strips.vector(name) for name in ("v", "v'", "b")]
