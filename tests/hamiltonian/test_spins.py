"""Disorder that multiplies an operator, and operators that are sparse matrices."""

import numpy as np
import pytest
from scipy import sparse
from support.materials import PAULI, exact_job, hamiltonian_by_site, spinful_sheet

import cpgf_mpi

GRID = {"energies": [-0.4, 0.7], "broadenings": [0.8], "tolerance": 1e-9}
SPINS = ["spin_x", "spin_y", "spin_z"]
MODELS = {
    "lattice": lambda: {"lattice": "kane-mele", "cells": [6, 7], "zeeman": [0.1, 0, 0]},
    "structure": spinful_sheet,
}


def impurity_fields(model, **keys):
    """The vector b of the term b · σ that the disorder adds on each site, and the job."""
    job = exact_job(model, disorder={"kind": "onsite", **keys}, dos=GRID | {"operator": "spin_y"})
    added = hamiltonian_by_site(job) - hamiltonian_by_site(exact_job(model, dos=GRID))
    sites = added.shape[0] // 2
    blocks = added.toarray().reshape(sites, 2, sites, 2)[range(sites), :, range(sites)]
    fields = np.einsum("sab,kba->sk", blocks, PAULI).real / 2
    rebuilt = sparse.block_diag(np.einsum("sk,kab->sab", fields, PAULI))
    assert abs(added - rebuilt).max() < 1e-12
    return fields, job


def lorentzian_trace(hamiltonian, operator):
    levels, states = np.linalg.eigh(hamiltonian.toarray())
    weights = np.einsum("in,in->n", states.conj(), operator @ states).real
    peaks = 0.8 / np.pi / ((np.array(GRID["energies"])[:, None] - levels) ** 2 + 0.64)
    return peaks @ weights / len(levels)


@pytest.mark.parametrize("model", MODELS)
def test_classical_spins_have_one_length_and_any_direction(model):
    fields, job = impurity_fields(MODELS[model](), value=0.7, concentration=0.6, operator=SPINS)
    lengths = np.linalg.norm(fields, axis=1)
    assert set(lengths.round(12)) == {0, 0.7}
    moments = fields[lengths > 0].T @ fields[lengths > 0] / 0.49 / np.count_nonzero(lengths)
    np.testing.assert_allclose(moments, np.eye(3) / 3, atol=0.13)
    spin = sparse.kron(sparse.eye_array(len(fields)), PAULI[1])
    np.testing.assert_allclose(
        cpgf_mpi.run(job).dos().value, lorentzian_trace(hamiltonian_by_site(job), spin), atol=1e-8
    )
    assert job.system.scale().bound < job.replaced(disorder=[]).system.scale().bound + 0.71


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("axis", range(3))
def test_one_operator_takes_the_values_of_plain_disorder(model, axis):
    fields, _ = impurity_fields(MODELS[model](), width=2, operator=SPINS[axis])
    plain, clean = (
        hamiltonian_by_site(exact_job(MODELS[model](), disorder=disorder, dos=GRID)).diagonal()
        for disorder in ({"kind": "onsite", "width": 2}, [])
    )
    np.testing.assert_allclose(
        fields, np.outer((plain - clean).real[::2], np.eye(3)[axis]), atol=1e-12
    )


def test_each_realisation_of_a_structure_has_its_own_spins():
    disorder = {"kind": "onsite", "width": 2, "operator": "spin_x"}
    job = exact_job(spinful_sheet(), disorder=disorder, dos=GRID).replaced(run={"realisations": 2})
    levels = np.ravel([np.linalg.eigvalsh(job.matrices(n).hamiltonian.toarray()) for n in (0, 1)])
    peaks = 0.8 / np.pi / ((np.array(GRID["energies"])[:, None] - levels) ** 2 + 0.64)
    np.testing.assert_allclose(cpgf_mpi.run(job).dos().value, peaks.mean(axis=1), rtol=1e-7)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        ({"elements": {"from": "A_up", "to": "B_up", "value": 1}}, "joins two sites"),
        ({"of": "spin_z", "profile": "x"}, "must be the same on every site"),
    ],
)
def test_disorder_takes_only_an_operator_within_a_site(operator, message):
    disorder = {"kind": "onsite", "width": 1, "operator": "own"}
    with pytest.raises(cpgf_mpi.InputError, match=message):
        exact_job(MODELS["lattice"](), disorder=disorder, operators={"own": operator}, dos=GRID)


def test_a_matrix_may_join_orbitals_that_h_does_not():
    model = spinful_sheet()
    h = exact_job(model, dos=GRID).matrices().hamiltonian
    near = sparse.csr_array(h @ h).multiply(np.cos(np.arange(h.shape[0])))
    near = sparse.csr_array(near + near.conj().T)
    job = exact_job(model, operators={"own": {"matrix": near}}, dos=GRID | {"operator": "own"})
    np.testing.assert_allclose(cpgf_mpi.run(job).dos().value, lorentzian_trace(h, near), atol=1e-7)
    assert job == job.replaced(operators={"own": near.toarray()})
    assert not job.same_samples_as(job.replaced(operators={"own": 2 * near}))


@pytest.mark.parametrize(
    ("model", "matrix", "message"),
    [
        ("lattice", np.eye(4), "operators.own.matrix is for a Structure"),
        ("structure", np.eye(4), "has 4 rows, and one box of the structure has"),
        ("structure", np.ones((2, 3)), "give a square matrix"),
        ("structure", np.triu(np.ones((3, 3))), "an operator must be Hermitian"),
        ("structure", np.zeros((3, 3)), "is zero"),
        ("structure", "nowhere.npz", "write it there with scipy.sparse.save_npz"),
    ],
)
def test_bad_matrices(model, matrix, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        exact_job(MODELS[model](), operators={"own": {"matrix": matrix}}, dos=GRID)


@pytest.mark.parametrize("order", ["alternating", "blocks"])
def test_spins_and_electrons_come_through_pybinding(order):
    pb = pytest.importorskip("pybinding")
    splitting = {"alternating": [0.3, -0.3, 0.1, -0.1], "blocks": [0.3, 0.1, -0.3, -0.1]}[order]
    lattice = pb.Lattice([1, 0])
    lattice.add_one_sublattice("A", [0, 0], np.diag(splitting))
    lattice.add_one_hopping([1, 0], "A", "A", -np.eye(4))
    keys = {"spin_degeneracy": 1, "spin_order": order}
    chain = {"lattice": cpgf_mpi.from_pybinding(lattice, electrons=2, **keys), "cells": [6]}
    flake = cpgf_mpi.from_pybinding_model(pb.Model(lattice, pb.primitive(6)), electrons=12, **keys)
    for model, electrons in ((chain, 2), (flake, 12)):
        job = exact_job(model, dos=GRID | {"operator": "spin_z"})
        spin = sparse.diags_array(np.sign(job.matrices().hamiltonian.diagonal().real))
        np.testing.assert_allclose(
            cpgf_mpi.run(job).dos().value,
            lorentzian_trace(job.matrices().hamiltonian, spin),
            atol=1e-7,
        )
        assert job.system.charge.electrons == electrons


def test_spins_that_do_not_pair_up_are_refused():
    pb = pytest.importorskip("pybinding")
    lattice = pb.Lattice([1, 0])
    lattice.add_one_sublattice("A", [0, 0], np.eye(3))
    with pytest.raises(cpgf_mpi.InputError, match=r'pair up the 3 orbital\(s\) of the site "A"'):
        cpgf_mpi.from_pybinding(lattice, spin_degeneracy=1, spin_order="blocks")
    with pytest.raises(cpgf_mpi.InputError, match="would count spin twice"):
        cpgf_mpi.from_pybinding(lattice, spin_degeneracy=2, spin_order="blocks")
