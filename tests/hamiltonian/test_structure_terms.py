"""A structure takes the terms that a lattice takes, and gives what that lattice gives."""

import numpy as np
import pytest
from scipy import sparse
from support.runs import EXACT

import cpgf_mpi
from cpgf_mpi import InputError, Job, Structure

TABLE = {"energies": [0.4], "broadenings": [2.0], "tolerance": 1e-9}
KANE_MELE = {"lattice": "kane-mele", "parameters": {"rashba": 0.2}}


def as_structure(model, repeats, **keys):
    """A block of a lattice's cells, repeated."""
    block = Job(model=model, dos=TABLE)
    sample = block.matrices()
    names, _, spins = np.char.partition(sample.orbitals, "_").T
    return Structure(
        hamiltonian=sample.hamiltonian,
        positions=sample.positions,
        vectors=block.geometry.supercell,
        spin_degeneracy=block.model.spin_degeneracy,
        orbitals=names,
        cells=repeats,
        **({"spins": spins} if spins[0] else {}),
        **keys,
    )


@pytest.mark.parametrize(
    ("keys", "disorder"),
    [
        ({"shape": "hypot(x - 0.9, y - 0.5) < 0.5"}, []),
        ({"twist": [0.2, -0.35]}, []),
        ({"zeeman": [0.3, -0.2, 0.4]}, []),
        ({"magnetic_field": 4000, "round_field": True, "g_factor": 2}, []),
        ({}, [{"kind": "bonds", "profile": "1 + 0.4 * sin(3 * y)", "where": "0.1 < y < 0.8"}]),
        (
            {"magnetic_field": 4000, "round_field": True},
            [{"kind": "strain", "displacement": ["0.05 * y", "0.03 * x - 0.02 * y"]}],
        ),
        (
            {},
            [
                {
                    "kind": "adatoms",
                    "concentration": 1,
                    "orbitals": ["A_up", "A_down"],
                    "energy": 1,
                    "hopping": 2,
                }
            ],
        ),
    ],
    ids=["shape", "twist", "Zeeman", "g factor", "bonds", "strain", "adatoms"],
)
def test_a_structure_gives_what_its_lattice_gives(keys, disorder):
    element = {"from": "A_up", "to": "B_down", "bonds": True, "value": 1 + 2j}
    tables = {
        "operators": {"bond": {"elements": [element], "profile": "y < 0.7 and y > 0.1"}},
        "dos": TABLE | {"operator": ["bond", "spin_y", "spin_z"]},
        "conductivity": TABLE | {"component": ["xx", "xy"], "current": "spin_z"},
    }
    models = (
        KANE_MELE | {"cells": [3, 6], **keys},
        as_structure(KANE_MELE | {"cells": [3, 3]}, [1, 2], **keys),
    )
    lattice, structure = (
        cpgf_mpi.run(Job(model=model, disorder=disorder, run=EXACT, **tables)) for model in models
    )
    for name in "dos", "conductivity":
        expected = lattice.curve(name).value
        assert abs(expected).max() > 1e-4
        np.testing.assert_allclose(structure.curve(name).value, expected, atol=1e-8)


def ring(count, **keys):
    offsets = [1 - count, -1, 1, count - 1]
    chain = sparse.diags_array([-1.0] * 4, offsets=offsets, shape=(count, count))
    arrays = {"positions": np.arange(count), "vectors": [[count]], "spin_degeneracy": 2}
    return Structure(hamiltonian=chain, **arrays, **keys)


@pytest.mark.parametrize(
    "model",
    [
        lambda: ring(6),
        lambda: ring(7),
        lambda: ring(7, cells=[2]),
        lambda: ring(7, cells=[3]),
        lambda: ring(7, cells=[3], boundaries="open"),
        lambda: as_structure({"lattice": "honeycomb", "cells": [3, 3]}, [1, 3]),
        lambda: as_structure({"lattice": "triangular", "cells": [4, 4]}, [1, 1]),
        lambda: as_structure({"lattice": "square", "cells": [3, 4]}, [2, 1]),
        lambda: as_structure({"lattice": "square", "cells": [3, 4]}, [1, 2]),
    ],
)
def test_a_structure_is_bipartite_where_its_spectrum_is_symmetric(model):
    job = Job(model=model(), disorder={"kind": "bonds", "width": 0.8}, dos=TABLE)
    levels = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())
    assert job.system.is_bipartite == np.allclose(levels, -levels[::-1], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"spins": ["up", "down", "up"]}, "spins"),
        ({"spins": ["up", "down", "up", "left"]}, "left"),
        ({"spins": ["up", "down", "up", "up"]}, "spins"),
        ({"spins": ["up", "down", "up", "down"], "spin_degeneracy": 2}, "spin_degeneracy"),
        ({"zeeman": 0.1}, r"spins=\[\.\.\.\]"),
    ],
)
def test_spins_that_do_not_pair_up_are_refused(keys, words):
    dimer = {"hamiltonian": np.kron([[0, 1], [1, 0]], np.eye(2)), "positions": [0, 0, 1, 1]}
    with pytest.raises(InputError, match=words):
        Structure(**dimer | {"spin_degeneracy": 1} | keys)


@pytest.mark.parametrize("kind", ["lattice", "structure"])
def test_an_operator_reaches_beyond_the_hoppings_in_a_field(kind):
    """Along a straight line, a far element's phase is the product of the hoppings'."""
    model = {"lattice": "square"}
    if kind == "structure":
        blocks = {(1, 0): [[-1.0]], (0, 1): [[-1.0]]}
        model = {"hamiltonian": blocks, "positions": [[0, 0]], "vectors": np.eye(2)}
        model |= {"spin_degeneracy": 2, "orbitals": ["A"]}
    model |= {"cells": [5, 8], "magnetic_flux": "3/40", "twist": [0.1, 0.3]}
    operators = {"far": {"elements": [{"from": "A", "to": "A", "cell": [0, 3], "value": 1j}]}}
    model = Structure(**model) if kind == "structure" else model
    with cpgf_mpi.Hamiltonian(model=model, operators=operators) as h:
        sample, r = h.matrices(), h.random_vector()
        y = sample.positions[:, 1]
        upward = -sample.hamiltonian.toarray() * ((y - y[:, None]) % 8 == 1)
        half = 1j * np.linalg.matrix_power(upward, 3)
        expected = (half + half.conj().T) @ r.gather()
        np.testing.assert_allclose(h.operator("far", r).gather(), expected, atol=1e-12)


def test_a_result_opens_alone_whose_zeeman_term_follows_a_strained_flux(tmp_path):
    model = as_structure(KANE_MELE | {"cells": [3, 3]}, [1, 1], magnetic_flux=1, g_factor=2)
    job = Job(model=model, disorder={"kind": "strain", "displacement": "0.1 * x"}, dos=TABLE)
    values = cpgf_mpi.run(job, tmp_path / "r.h5").dos().value
    assert cpgf_mpi.load_result(tmp_path / "r.h5").dos().value == values


def test_an_operator_on_every_bond_is_refused_where_defects_change_the_bonds():
    defects = {"kind": "defects", "pattern": "stone-wales", "concentration": 0.05}
    operators = {"bond": {"elements": {"from": "A", "to": "B", "bonds": True, "value": 1}}}
    with pytest.raises(InputError, match="give each element its cell"):
        Job(model={"sites": [12, 12]}, disorder=defects, operators=operators, dos=TABLE)
