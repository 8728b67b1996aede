"""An exact solver for small devices, with the self-energies of half-infinite leads.

It shares nothing with the program's leads. It takes the sample's H without a field, finds the leads
from positions and from the clean model's bonds, and has gauges of its own.
"""

import itertools

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import cpgf_mpi

FLUX_QUANTUM = 4135.667696923859


def self_energy_kernel(cell, outward, energy):
    """The Green function on the first cell of a half-infinite lead, from its decaying waves."""
    size = len(cell)
    one, zero, shifted = (
        np.eye(size),
        np.zeros((size, size)),
        (energy + 1e-9j) * np.eye(size) - cell,
    )
    left = np.block([[zero, one], [-outward.conj().T, shifted]])
    right = np.block([[one, zero], [zero, outward]])
    waves = linalg.ordqz(left, right, sort="iuc", output="complex")[-1][:, :size]
    return np.linalg.inv(shifted - outward @ waves[size:] @ np.linalg.inv(waves[:size]))


def scattering_states(hamiltonian, leads, energy):
    """For each lead, the columns S with S S† = G Γ G†, and its Γ on the sample.

    A lead is its cell, its hopping outward, and its coupling <lead|H|sample>.
    """
    matrix = sparse.csc_array(energy * sparse.eye_array(hamiltonian.shape[0]) - hamiltonian)
    roots = []
    for cell, outward, bonds in leads:
        coupling, kernel = sparse.csr_array(bonds), self_energy_kernel(cell, outward, energy)
        matrix = matrix - coupling.conj().T @ sparse.csr_array(kernel) @ coupling
        widths, vectors = np.linalg.eigh(1j * (kernel - kernel.conj().T))
        roots.append(coupling.conj().T @ (vectors * np.sqrt(widths.clip(0))))
    solve = splu(sparse.csc_array(matrix, dtype=complex)).solve
    return [solve(root) for root in roots], roots


def transmissions(hamiltonian, leads, energies):
    """T by (from, to, energy), with zeros on the diagonal."""
    found = np.zeros((len(leads), len(leads), len(energies)))
    for number, energy in enumerate(energies):
        states, roots = scattering_states(hamiltonian, leads, energy)
        for start, end in itertools.permutations(range(len(leads)), 2):
            found[start, end, number] = np.sum(np.abs(roots[end].conj().T @ states[start]) ** 2)
    return found


class ExactDevice:
    """A job's device. Each of `leads` is a period in nm, and a function that chooses its face.

    Bonds may reach only the next period. A periodic side is given as `wraps`.
    """

    def __init__(self, job, leads, realisation=0, wraps=None):
        keys = job.model.given_keys() | {"magnetic_field": 0.0, "magnetic_flux": None}
        probe = {"dos": {"energies": 0, "broadenings": 1}, "run": {"seed": job.run.seed}}
        sample = cpgf_mpi.Job(model=keys, disorder=job.disorder, **probe).matrices(realisation)
        clean = cpgf_mpi.Job(model=keys, **probe).matrices()
        self._rate = 2 * np.pi * job.system.field.tesla / FLUX_QUANTUM
        self._images = [np.zeros(3)] + (
            [] if wraps is None else [np.array(wraps), -np.array(wraps)]
        )
        self._learn_bonds(clean)
        self.spin_degeneracy, self.positions = job.geometry.spin_degeneracy, sample.positions
        self.hamiltonian = self._in_field(sample.hamiltonian, sample.positions, sample.positions)
        potentials = [lead.potential for lead in job.leads]
        self.leads = [
            self._lead(sample, clean, np.array([*period, 0, 0][:3], float), chooses, potential)
            for (period, chooses), potential in zip(leads, potentials, strict=True)
        ]

    def _learn_bonds(self, clean):
        elements = clean.hamiltonian.tocoo()
        steps = clean.positions[elements.col] - clean.positions[elements.row]
        options = np.array([steps + image for image in self._images])
        steps = options[np.linalg.norm(options, axis=-1).argmin(axis=0), np.arange(len(steps))]
        names = zip(clean.orbitals[elements.row], clean.orbitals[elements.col], strict=True)
        keys = ((*pair, *step.round(5)) for pair, step in zip(names, steps, strict=True))
        self._bonds = dict(zip(keys, elements.data, strict=True))
        self._reach = np.linalg.norm(steps, axis=1).max() + 1e-6

    def _between(self, starts, start_names, ends, end_names):
        matrix = sparse.dok_array((len(starts), len(ends)), dtype=complex)
        for image in self._images:
            for row, near in enumerate(KDTree(ends + image).query_ball_point(starts, self._reach)):
                for column in near:
                    step = (ends[column] + image - starts[row]).round(5)
                    key = (start_names[row], end_names[column], *step)
                    matrix[row, column] += self._bonds.get(key, 0)
        return matrix

    def _in_field(self, matrix, starts, ends):
        """The matrix with the phases of the symmetric gauge, for electrons."""
        matrix = sparse.coo_array(matrix)
        areas = np.cross(starts[matrix.row], ends[matrix.col])[:, 2] / 2
        values = matrix.data * np.exp(1j * self._rate * areas)
        return sparse.csr_array((values, (matrix.row, matrix.col)), matrix.shape)

    def _lead(self, sample, clean, period, chooses, potential):
        is_last = KDTree(clean.positions).query(clean.positions + period)[0] > 1e-5
        face = is_last & chooses(*clean.positions.T)
        first, names = clean.positions[face] + period, clean.orbitals[face]

        def gauge(points):
            """The change to a gauge that repeats along the lead."""
            along = np.r_[period[:2], 0] / (np.linalg.norm(period[:2]) or 1)
            return np.exp(0.5j * self._rate * (points @ along) * np.cross(along, points)[:, 2])

        def block(ends, end_names):
            plain = self._between(first, names, ends, end_names)
            return sparse.diags_array(gauge(first)) @ self._in_field(plain, first, ends)

        cell, outward = (
            block(ends, names).toarray() * gauge(ends).conj() for ends in (first, first + period)
        )
        cell += potential * np.eye(len(cell))
        return cell, outward, block(sample.positions, sample.orbitals)

    def conductances(self, energies):
        """G in e²/h, in the order of a result's curve."""
        found = self.spin_degeneracy * transmissions(self.hamiltonian, self.leads, energies)
        return found[~np.eye(len(found), dtype=bool)].ravel()


def everywhere(x, y, z):
    return np.ones(len(x), bool)
