"""Every kind of model with every kind of term, and what diagonalisation says of each quantity.

The samples are periodic along x and open along y, so that they take any field, and so that y is a
position. They are long enough for two orbitals to share one bond at most.
"""

import copy

import numpy as np
from scipy import linalg

import cpgf_mpi
from support.responses import HBAR, Exact, each
from support.runs import EXACT
from support.structures import Amorphous

SIDES = ["periodic", "open"]


def spinful_structure(**keys):
    sample = Amorphous.of([3, 4], 2, is_complex=True, orbitals_a_site=2, seed=4)
    return cpgf_mpi.Structure(
        hamiltonian=3 * sample.hamiltonian,
        positions=0.2 * sample.positions,
        vectors=0.2 * sample.box,
        spin_degeneracy=1,
        orbitals=["s"] * len(sample.positions),
        spins=np.resize(["up", "down"], len(sample.positions)),
        **keys,
    )


MODELS = {
    "graphene": lambda **keys: cpgf_mpi.Graphene(sites=[6, 4], **keys),
    "crystal": lambda **keys: cpgf_mpi.Crystal(
        lattice="kane-mele", cells=[3, 2], parameters={"rashba": 0.3}, **keys
    ),
    "structure": spinful_structure,
    "bilayer": lambda **keys: cpgf_mpi.twisted_bilayer_graphene(
        1, cells=[2, 1], cutoff=0.35, **keys
    ),
}
JOINED = {
    "graphene": ("A", "B"),
    "crystal": ("A_up", "B_down"),
    "structure": ("s_up", "s_down"),
    "bilayer": ("A1", "B1"),
}
"""Two orbitals that bonds join."""

STRAIN = {"kind": "strain", "displacement": ["0.04 * x + 0.05 * y**2", "-0.03 * y + 0.04 * y**3"]}
TERMS = {
    "vacancies": ({}, [{"concentration": 0.12}]),
    "energies": (
        {},
        [
            {"kind": "onsite", "width": 1.0},
            {"kind": "onsite", "profile": "tanh(3 * y)", "where": "x > 0.2"},
            {"kind": "gaussian", "concentration": 0.2, "radius": 0.1, "width": 1.0},
        ],
    ),
    "bonds": (
        {},
        [
            {"kind": "bonds", "width": 0.6, "concentration": 0.7},
            {"kind": "bonds", "profile": "1 + 0.3 * sin(4 * x + y)", "where": "y > 0.1"},
        ],
    ),
    "adatoms": ({}, [{"kind": "adatoms", "concentration": 0.2, "energy": 0.3, "hopping": 1.5}]),
    "defects": ({}, [{"kind": "defects", "pattern": "divacancy", "concentration": 0.1}]),
    "strain": ({}, [STRAIN]),
    "shape": ({"shape": "y < 0.37 + 0.1 * sin(5 * x)"}, []),
    "twist": ({"twist": [0.3, 0]}, []),
    "field": ({"magnetic_field": 3000}, []),
    "Zeeman": ({"zeeman": [0.3, -0.4, 0.5]}, []),
}
TERMS["together"] = (
    TERMS["shape"][0] | TERMS["twist"][0] | TERMS["field"][0],
    [term for name in ("vacancies", "energies", "bonds", "adatoms") for term in TERMS[name][1]]
    + [STRAIN],
)
REFUSED = {
    ("graphene", "Zeeman"): "have a spin",
    ("bilayer", "Zeeman"): "have a spin",
    ("structure", "defects"): "needs a lattice of repeated cells",
    ("bilayer", "defects"): "needs a lattice of repeated cells",
}
"""With the words of each refusal. docs/samples.md lists them too."""
COMBINATIONS = [(model, term) for model in MODELS for term in TERMS if (model, term) not in REFUSED]

PROFILE, ELEMENT = "1 + y**2", 0.6 - 0.8j
TABLE = {"energies": [0.4], "broadenings": [9.0], "tolerance": 1e-8}
ONE_PIXEL = {"pixel": 100}


def sample_keys(model, term):
    keys, disorder = TERMS[term]
    start, end = JOINED[model]
    element = {"from": start, "to": end, "bonds": True, "value": ELEMENT}
    return {
        "model": MODELS[model](boundaries=SIDES, **keys),
        "disorder": disorder,
        "operators": {"bond": {"elements": [element], "profile": PROFILE}},
    }


def job_of(model, term, run=EXACT):
    """The job of every quantity that the sample has."""
    keys = sample_keys(model, term) | {"run": run | {"seed": 2}}
    plain = cpgf_mpi.Job(**keys, dos=TABLE)
    site = unstrained(plain).positions[0]
    tables = {
        "dos": TABLE | {"operator": "bond"},
        "conductivity": TABLE | {"component": ["xx", "xy"]},
        "optical": TABLE | {"energies": [2.0], "fermi_energy": 0.4, "component": "yx"},
        "response": TABLE | {"operator": "bond"},
        "ldos_map": TABLE | ONE_PIXEL,
        "typical_dos": TABLE | {"orbitals": 100},
        "chern": TABLE | ONE_PIXEL,
        "diffusion": TABLE | {"times": [0.2]},
        "wave_packet": {"times": [0.3], "centre": site, "width": 1e-3},
        "second_order": {
            "energies": [2.0],
            "broadenings": 30.0,
            "moments": 22 if model == "structure" else 14,
            "fermi_energy": 0.3,
            "component": "yyy",
        },
    }
    if not plain.system.field:
        turns = 0.3 if plain.system.twist else 0.0
        cells = {"graphene": 3, "crystal": 3, "structure": 1, "bilayer": 2}[model]
        tables["spectral"] = TABLE | {"momenta": [[turns / cells, 0.2]]}
    return cpgf_mpi.Job(**keys, **tables)


def unstrained(job):
    """The job's matrices with each site in its own place, and with real factors on its bonds."""
    terms = [term for term in job.disorder if term.kind != "strain"]
    return cpgf_mpi.Job(model=job.model, disorder=terms, run=job.run, dos=TABLE).matrices()


class Answers(Exact):
    def __init__(self, job, model):
        super().__init__(job)
        self.places, self.joined = unstrained(job).positions, JOINED[model]
        self.count = job.system.orbital_count
        self.is_own = np.isin(self.names, list(job.model.unit_cell.index))
        keys = {"magnetic_field": 0, "twist": None}
        self.plain = unstrained(
            job.replaced(model=job.model.model_copy(update=keys), spectral=None)
        )

    def bond_operator(self):
        """Its phases are those by which the field and the twist have turned H."""
        plain = self.plain.hamiltonian.toarray()
        is_apart = np.linalg.norm(self.places[:, None] - self.places, axis=-1) > 0
        start, end = (self.names == name for name in self.joined)
        is_bond = (abs(plain) > 1e-12) & is_apart & start[:, None] & end
        phases = np.exp(1j * np.angle(self.hamiltonian * plain.conj()))
        y = (self.places[:, None, 1] + self.places[:, 1]) / 2
        half = ELEMENT * is_bond * phases * (1 + y**2)
        return half + half.conj().T

    def local(self, energy, broadening):
        return self.g * np.diag(self.a(energy, broadening)).real / np.pi

    def of_dos(self, curve):
        traces = each(curve, lambda *at: np.trace(self.bond_operator() @ self.a(*at)).real)
        return self.g * traces / np.pi / self.count

    def of_conductivity(self, curve):
        def value(energy, eta, component):
            return self.bastin(self.v[0], "xy".index(component[1]), energy, eta)

        return each(curve, value, "component")

    def of_optical(self, curve):
        return each(curve, lambda *at: self.optical(*at, "yx", 0.4, 0))

    def of_response(self, curve):
        return each(curve, lambda *at: -self.bastin(self.bond_operator(), 0, *at) / (2 * np.pi))

    def of_ldos_map(self, curve):
        return each(curve, lambda *at: self.local(*at).sum() / self.count)

    def of_typical_dos(self, curve):
        def value(energy, eta, mean):
            local = self.local(energy, eta)[self.is_own]
            return np.exp(np.log(local).mean()) if mean == "geometric" else local.mean()

        return each(curve, value, "mean")

    def of_chern_map(self, curve):
        """It is taken with the positions and the area before any strain."""
        plain, before = self.plain.hamiltonian.toarray(), copy.copy(self)
        factors = np.divide(
            self.hamiltonian,
            plain,
            where=plain != 0,
            out=np.zeros(plain.shape, self.hamiltonian.dtype),
        )
        before.v = [factors * one.toarray() for one in self.plain.velocity]
        before.per_volume *= self.job.system.deformation.volume
        return each(curve, lambda *at: before.marker(*at).sum())

    def _moved(self, axis, time):
        phases = np.exp(-1j * self.levels * time / HBAR)
        return self.commutator(axis, phases, -1j * time / HBAR * phases)

    def of_diffusion(self, curve):
        def value(energy, eta, time):
            weights, moved = 2.0 ** -(((self.levels - energy) / eta) ** 2), self._moved(0, time)
            return np.trace(self.function(weights) @ moved.conj().T @ moved).real / weights.sum()

        return each(curve, value, "time")

    def of_wave_packet(self, curve):
        """Its motion along y."""
        start = 1.0 * (self.is_own & (self.places == self.places[0]).all(axis=1))
        end = linalg.expm(-1j * self.hamiltonian * 0.3 / HBAR) @ start
        return [(abs(end) ** 2 - start) @ self.positions[:, 1] / start.sum()]

    def of_second_order(self, curve):
        y = self.in_levels(np.diag(self.positions[:, 1]))

        def driven(rho, z):
            return (y @ rho - rho @ y) / (z - self.gaps)

        def value(photon, eta, process):
            z1, z2 = photon + 2j * eta, (-photon if process == "shift" else photon) + 2j * eta
            rest = np.diag(self.fermi(0.3, eta, 0)[0])
            rho = driven(driven(rest, z1) + driven(rest, z2), z1 + z2)
            return -np.pi * self.per_volume * np.trace(self.in_levels(self.v[1]) @ rho)

        return each(curve, value, "process")

    def of_spectral(self, curve):
        cell = self.job.model.unit_cell
        reciprocal = 2 * np.pi * np.linalg.pinv(cell.cell_vectors).T
        cells = self.count / len(cell.orbitals)
        if isinstance(self.job.model, cpgf_mpi.Structure) or hasattr(self.job.model, "angle"):
            counts = np.array([np.sum(self.names == name) for name in cell.index])
            cells *= counts @ counts / (counts.mean() * counts.sum())

        def value(energy, eta, momentum):
            wave = np.exp(1j * self.places @ (momentum @ reciprocal))
            waves = [wave * (self.names == name) for name in cell.index]
            total = sum(one.conj() @ self.a(energy, eta) @ one for one in waves)
            return self.g * total.real / np.pi / cells

        return each(curve, value, "momentum")


def assert_diagonalises(model, result):
    answers = Answers(result.job, model)
    for table in result.job.quantities:
        name = "chern_map" if table == "chern" else table
        curve = result.curve(name)
        if table == "wave_packet":
            curve = curve.where(direction="y")
        expected = np.asarray(getattr(answers, f"of_{name}")(curve))
        # The tolerance of a Chern marker is relative to 1, however small its value.
        allowed = 1e-5 * np.abs(expected).max() + (1e-10 if table == "chern" else 1e-13)
        np.testing.assert_allclose(curve.value, expected, rtol=0, atol=allowed, err_msg=name)
