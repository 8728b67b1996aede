"""Small disordered jobs for every further quantity, each with its answer from diagonalisation."""

import numpy as np
from scipy import constants, linalg

from support.lattices import BOLTZMANN, Diagonalised, crystal_job, random_lattice
from support.runs import EXACT, make_job

HBAR = constants.hbar / constants.e * 1e15
TABLE = {"energies": [-0.4, 0.7], "broadenings": [3.0], "tolerance": 1e-9}
DOUBLE = {"precision": "double"}
ROUGH = [{"kind": "vacancies", "concentration": 0.12}, {"kind": "onsite", "width": 1.0}]
PAULI = {
    "spin_x": [[0, 1], [1, 0]],
    "spin_y": [[0, -1j], [1j, 0]],
    "spin_z": [[1, 0], [0, -1]],
}
OWN = {
    "mix": {
        "elements": [
            {"from": "s", "to": "s", "value": 0.5},
            {"from": "s", "to": "p", "value": [0.3, -0.8]},
            {"from": "p", "to": "p", "cell": [0, 1], "value": [-0.4, 0.2]},
        ]
    }
}


def short_lattice(is_complex):
    """Its bonds reach one cell, so that three rows make three strips."""
    lattice = random_lattice(2, is_complex)
    cells = [(0, 0), (1, 0), (0, 1), (1, 1), (-1, 1), (0, -1)]
    ends = ["sp", "ss", "pp", "sp", "ps", "sp"]
    for hopping, cell, (start, end) in zip(lattice["hoppings"], cells, ends, strict=True):
        hopping.update({"from": start, "to": end, "cell": cell})
    return lattice


def crystal(is_complex, cells=(3, 3), run=EXACT, model=(), **tables):
    lattice = short_lattice(is_complex)
    return crystal_job(lattice, cells, ROUGH, run | {"seed": 3}, model, operators=OWN, **tables)


def kane_mele(run=EXACT, cells=(2, 3), **tables):
    model = {"parameters": {"rashba": 0.3, "spin_orbit": 0.2}, "zeeman": [0.1, 0.3, 0.2]}
    return crystal_job("kane-mele", cells, ROUGH, run | {"seed": 1}, model, **tables)


def graphene(sites=(6, 4), run=EXACT, **tables):
    tables = {"dos": None, "conductivity": None} | tables
    return make_job(sites, disorder={"concentration": 0.12}, run=run, **tables)


class Exact(Diagonalised):
    def __init__(self, job):
        super().__init__(job)
        self.job, self.g = job, job.model.spin_degeneracy
        self.positions, self.names = self.matrices.positions, self.matrices.orbitals
        self.hamiltonian = self.matrices.hamiltonian.toarray()
        self.v = [one.toarray() for one in self.matrices.velocity]

    def function(self, values):
        return (self.states * values) @ self.states.conj().T

    def a(self, energy, broadening):
        return self.function(self.lorentzian(energy, broadening))

    def in_levels(self, matrix):
        return self.states.conj().T @ matrix @ self.states

    def commutator(self, axis, values, slopes):
        """[x, F(H)], by first-order perturbation theory in K = iħv."""
        same = abs(self.gaps) < 1e-9
        steps = (values[:, None] - values) / np.where(same, 1, self.gaps)
        levels = 1j * self.in_levels(self.v[axis]) * np.where(same, slopes, steps)
        return self.states @ levels @ self.states.conj().T

    def operator(self, name):
        """From the orbitals' names and positions alone."""
        steps = self.positions[None] - self.positions[:, None]
        if name in PAULI:
            spin = np.char.endswith(self.names, "down").astype(int)
            return np.array(PAULI[name])[spin[:, None], spin] * (abs(steps).max(axis=2) < 1e-9)
        if name not in OWN:
            return np.diag(np.char.startswith(self.names, name)).astype(float)
        cell, matrix = self.model.unit_cell, np.zeros(self.gaps.shape, complex)
        for one in OWN[name]["elements"]:
            start, end = (cell.offsets[cell.index[one[key]]] for key in ("from", "to"))
            step = np.array(one.get("cell", [0, 0])) @ cell.cell_vectors + end - start
            turns = (steps - step) @ np.linalg.pinv(self.model.supercell)
            joined = abs(turns - np.rint(turns)).max(axis=2) < 1e-9
            joined &= (self.names == one["from"])[:, None] & (self.names == one["to"])
            matrix += complex(*np.atleast_1d(one["value"])) * joined / (1 + (not step.any()))
        return matrix + matrix.conj().T

    def bastin(self, measured, axis, energy, broadening):
        """With a Hermitian matrix in the place of the left-hand ħv."""
        products = self.in_levels(measured) * self.in_levels(self.v[axis]).T
        a, (f, _) = self.lorentzian(energy, broadening), self.fermi(energy, broadening, 0)
        poles = 1 / (self.gaps**2 + 4 * broadening**2)
        odd = 2 * np.pi * ((f[:, None] - f) * products.imag * poles).sum()
        return self.per_volume * (2 * a @ products.real @ a + odd)

    def pixel_sums(self, curve, size, values):
        """Over the orbitals in the pixel of each entry."""
        centres = np.column_stack([curve["x"], curve["y"]])
        offsets = self.positions[None, :, :2] - centres[:, None] + 1e-7
        return ((offsets >= -size / 2) & (offsets < size / 2)).all(axis=2) @ values

    def marker(self, energy, broadening):
        """Each orbital's Im (P [x, P] [y, P])_ii, times -4π g_s / Ω."""
        f, width = self.fermi(energy, broadening, 0)
        x, y = (self.commutator(axis, f, -f * (1 - f) / width) for axis in (0, 1))
        return -4 * np.pi * self.per_volume * np.diag(self.function(f) @ x @ y).imag


def each(curve, function, *axes):
    columns = [curve[axis].tolist() for axis in ("energy", "broadening", *axes)]
    return np.array([function(*labels) for labels in zip(*columns, strict=True)])


def projected_dos(result, exact):
    def value(energy, eta, name):
        trace = np.trace(exact.operator(name) @ exact.a(energy, eta)).real
        return exact.g * trace / np.pi / exact.model.orbitals_in_all

    yield result.dos(), each(result.dos(), value, "operator")


def operator_current(result, exact):
    operator = exact.operator(result.job.conductivity.current)

    def value(energy, eta, component):
        a, b = map("xyz".index, component)
        return exact.bastin((operator @ exact.v[a] + exact.v[a] @ operator) / 2, b, energy, eta)

    yield result.conductivity(), each(result.conductivity(), value, "component")


def response(result, exact):
    operator = exact.operator(result.job.response.operator)
    values = each(result.response(), lambda *point: exact.bastin(operator, 0, *point))
    yield result.response(), -values / (2 * np.pi)


def spectral(result, exact):
    cell = exact.model.unit_cell
    reciprocal = 2 * np.pi * np.linalg.pinv(cell.cell_vectors).T
    cells = exact.model.orbitals_in_all / len(cell.orbitals)

    def value(energy, eta, momentum):
        wave = np.exp(1j * exact.positions @ (momentum @ reciprocal))
        waves = [wave * (exact.names == name) for name in cell.index]
        total = sum(one.conj() @ exact.a(energy, eta) @ one for one in waves)
        return exact.g * total.real / np.pi / cells

    yield result.spectral(), each(result.spectral(), value, "momentum")


def local_map(result, exact):
    curve, pixel = result.ldos_map(), result.job.ldos_map.pixel
    expected = np.empty(len(curve))
    for energy in np.unique(curve.energy):
        chosen = curve.energy == energy
        local = exact.g * np.diag(exact.a(energy, curve.broadening[0])).real / np.pi
        expected[chosen] = exact.pixel_sums(curve.at(chosen), pixel or 1e-3, local)
    if pixel:
        clean = Exact(result.job.replaced(disorder=[]))
        expected /= clean.pixel_sums(curve, pixel, np.ones(len(clean.levels)))
    yield curve, expected


def typical_dos(result, exact):
    def value(energy, eta, mean):
        local = exact.g * np.diag(exact.a(energy, eta)).real / np.pi
        return np.exp(np.log(local).mean()) if mean == "geometric" else local.mean()

    yield result.typical_dos(), each(result.typical_dos(), value, "mean")


def diffusion(result, exact):
    axis = "xyz".index(result.job.diffusion.direction)

    def weights(energy, eta):
        return 2.0 ** -(((exact.levels - energy) / eta) ** 2) / eta / np.sqrt(np.pi / np.log(2))

    def trace(energy, eta, time):
        phases = np.exp(-1j * exact.levels * time / HBAR)
        c = exact.commutator(axis, phases, -1j * time / HBAR * phases)
        return np.trace(exact.function(weights(energy, eta)) @ c.conj().T @ c).real

    curve = result.diffusion()
    yield curve, each(curve, trace, "time") / each(curve, lambda *at: weights(*at).sum())


def chern(result, exact):
    yield result.chern(), each(result.chern(), lambda *point: exact.marker(*point).sum())
    if pixel := result.job.chern.pixel:
        curve, clean = result.chern_map(), Exact(result.job.replaced(disorder=[]))
        sums = exact.pixel_sums(curve, pixel, exact.marker(curve.energy[0], curve.broadening[0]))
        shares = clean.pixel_sums(curve, pixel, np.ones(len(clean.levels))) / len(clean.levels)
        yield curve, sums / shares


def wave_packet(result, exact):
    table, model = result.job.wave_packet, exact.model
    steps = exact.positions - [*table.centre, 0]
    steps -= np.rint(steps @ np.linalg.pinv(model.supercell)) @ model.supercell
    k = table.momentum @ (2 * np.pi * np.linalg.pinv(model.unit_cell.cell_vectors).T)
    start = np.array([complex(*table.amplitudes.get(name, (0, 0))) for name in exact.names])
    start *= np.exp(-(steps**2).sum(axis=1) / (4 * table.width**2) + 1j * steps @ k)
    start /= np.linalg.norm(start)
    states = [linalg.expm(-1j * exact.hamiltonian * time / HBAR) @ start for time in table.times]
    weights = np.abs(states) ** 2
    centres = weights @ steps

    def moved(axis, time):
        phases = np.exp(-1j * exact.levels * time / HBAR)
        commutator = exact.commutator(axis, phases, -1j * time / HBAR * phases)
        return np.vdot(exact.function(phases) @ start, commutator @ start).real

    yield result.wave_packet(), [moved(axis, time) for axis in (0, 1) for time in table.times]
    widths = np.sqrt(weights @ (steps**2).sum(axis=1) - (centres**2).sum(axis=1))
    is_defined = ~np.isnan(result.packet_width().value)
    if is_defined.any():
        yield result.packet_width().at(is_defined), widths[is_defined]
    spins = np.array(
        [[(one.conj() * (exact.operator(name) @ one)).real for one in states] for name in PAULI]
    )
    yield result.packet_spin(), spins.sum(axis=2).ravel()
    last = result.packet_density().where(time=table.times[-1])
    yield last, exact.pixel_sums(last, table.pixel, weights[-1])
    last = result.packet_spin_density().where(time=table.times[-1], operator="spin_y")
    yield last, exact.pixel_sums(last, table.pixel, spins[1, -1])


def second_order(result, exact):
    """In the length gauge, with the positions of an open sample: E couples as e E·x."""
    table, curve = result.job.second_order, result.second_order()
    a, b, c = map("xyz".index, table.component)
    x = [exact.in_levels(np.diag(part)) for part in exact.positions.T]

    def driven(rho, axis, z):
        return (x[axis] @ rho - rho @ x[axis]) / (z - exact.gaps)

    def value(photon, eta, process):
        z1, z2 = photon + 2j * eta, (-photon if process == "shift" else photon) + 2j * eta
        rest = np.diag(exact.fermi(table.fermi_energy, eta, table.temperature)[0])
        rho = driven(driven(rest, b, z1), c, z1 + z2) + driven(driven(rest, c, z2), b, z1 + z2)
        return -2 * np.pi * exact.per_volume * np.trace(exact.in_levels(exact.v[a]) @ rho) / 2

    yield curve, each(curve, value, "process")


def carriers(result, exact):
    def value(energy, eta, temperature):
        filled = exact.fermi(energy, eta, temperature)[0] - exact.fermi(0.2, eta, 0)[0]
        return exact.per_volume * filled.sum() * 1e14

    curve = result.carrier_density(temperature=[0, 1 / BOLTZMANN], neutral_energy=0.2)
    yield curve, each(curve, value, "temperature")


WIDE = TABLE | {"broadenings": [9.0]}
PACKET = {
    "times": [0, 0.4, 3.0],
    "centre": [0.21, 0.33],
    "width": 0.12,
    "momentum": [0.5, 0.2],
    "amplitudes": {"A_up": 1, "A_down": [0, 0.5], "B_up": -0.7},
    "pixel": 0.2,
}
NONLINEAR = {"energies": [1.0, 4.0], "broadenings": 5.0, "moments": 20, "fermi_energy": 0.3}
OPEN = {"boundaries": "open"}

CASES = {
    "projected on spins": (
        lambda: kane_mele(dos=TABLE | {"operator": ["spin_y", "A", "B_up"]}),
        projected_dos,
    ),
    "projected by a real H": (
        lambda: crystal(False, dos=TABLE | {"operator": "mix"}),
        projected_dos,
    ),
    "projected in graphene": (lambda: graphene(dos=WIDE | {"operator": "B"}), projected_dos),
    "spin Hall": (
        lambda: kane_mele(conductivity=WIDE | {"component": ["xy", "xx"], "current": "spin_z"}),
        operator_current,
    ),
    "a complex current in a real H": (
        lambda: crystal(False, conductivity=TABLE | {"component": "yx", "current": "mix"}),
        operator_current,
    ),
    "a sublattice's current": (
        lambda: graphene(conductivity=WIDE | {"current": "A"}),
        operator_current,
    ),
    "Edelstein": (lambda: kane_mele(response=WIDE | {"operator": "spin_y"}), response),
    "spectral, complex": (
        lambda: crystal(True, run=DOUBLE, spectral=TABLE | {"momenta": [[0, 0], [1 / 3, 2 / 3]]}),
        spectral,
    ),
    "spectral in graphene": (
        lambda: graphene(run=DOUBLE, spectral=TABLE | {"momenta": ["K", [0.0, 0.25]]}),
        spectral,
    ),
    "map of orbitals": (lambda: graphene(ldos_map=WIDE | {"region": [0.1, 0.5, 0, 1]}), local_map),
    "map of pixels": (lambda: crystal(True, ldos_map=TABLE | {"pixel": 0.35}), local_map),
    "typical": (lambda: crystal(True, run=DOUBLE, typical_dos=TABLE), typical_dos),
    "diffusion, complex": (
        lambda: crystal(True, diffusion=TABLE | {"times": [0.3, 1], "direction": "y"}),
        diffusion,
    ),
    "diffusion in graphene": (lambda: graphene(diffusion=WIDE | {"times": [0.2, 0.5]}), diffusion),
    "Chern marker": (lambda: crystal(True, chern=TABLE | {"energies": [0.3]}), chern),
    "Chern map": (lambda: crystal(True, chern=TABLE | {"energies": [0.3], "pixel": 0.4}), chern),
    "wave packet": (lambda: kane_mele(DOUBLE, (3, 3), wave_packet=PACKET), wave_packet),
    "second order, real": (
        lambda: crystal(False, (2, 3), model=OPEN, second_order=NONLINEAR | {"component": "yxx"}),
        second_order,
    ),
    "second order, complex": (
        lambda: crystal(
            True,
            (2, 3),
            model=OPEN,
            second_order=NONLINEAR | {"component": "xyx", "temperature": 3000},
        ),
        second_order,
    ),
    "carriers": (lambda: graphene(dos=TABLE), carriers),
}


def assert_exact(name, result):
    """To 1e-6 of the largest value."""
    _, answers = CASES[name]
    for curve, expected in answers(result, Exact(result.job)):
        largest = np.abs(expected).max()
        assert largest > 1e-9, curve
        np.testing.assert_allclose(
            curve.value, expected, rtol=0, atol=1e-6 * largest, err_msg=repr(curve)
        )


def sampled(name, **run):
    """The same job with one or two random vectors in place of the exact trace."""
    return CASES[name][0]().replaced(run={"trace": "stochastic", **run})
