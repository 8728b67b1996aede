"""Independent answers: graphene as dense matrices, built from the documented geometry alone."""

import numpy as np

from cpgf_mpi.hamiltonian.realisation import Realisation

BOND = 0.142


def vacant_sites(job, realisation=0):
    """The (x, y) of a realisation's vacancies."""
    width, height = job.model.sites
    present = Realisation(job.system, job.run.seed, realisation).present(range(height))
    return {
        (x, y) for x in range(width) for y in range(height) if not present[job.geometry.slot(x, y)]
    }


class DenseGraphene:
    def __init__(self, job, realisation=0):
        width, height = job.model.sites
        wraps = [boundary == "periodic" for boundary in job.model.boundaries]
        vacant = vacant_sites(job, realisation)
        self.sites = [(x, y) for y in range(height) for x in range(width) if (x, y) not in vacant]
        index = {site: i for i, site in enumerate(self.sites)}
        self.h = np.zeros((len(index), len(index)))
        self.k = np.zeros((2, *self.h.shape))
        side = np.sqrt(3) / 2 * BOND
        for (x, y), a in index.items():
            if (x + y) % 2:
                continue
            for (bx, by), bond in [
                ((x + 1, y), (side, -BOND / 2)),
                ((x - 1, y), (-side, -BOND / 2)),
                ((x, y + 1), (0, BOND)),
            ]:
                b = index.get((bx % width if wraps[0] else bx, by % height if wraps[1] else by))
                if b is not None:
                    self.h[a, b] -= job.model.hopping
                    self.h[b, a] -= job.model.hopping
                    self.k[:, b, a] -= job.model.hopping * np.array(bond)
                    self.k[:, a, b] += job.model.hopping * np.array(bond)
        self.levels, self.states = np.linalg.eigh(self.h)
        self.count = width * height
        self.area = self.count * 3 * np.sqrt(3) / 4 * BOND**2

    def lorentzian(self, energy, broadening):
        return broadening / ((energy - self.levels) ** 2 + broadening**2)

    def dos(self, energy, broadening):
        return 2 * self.lorentzian(energy, broadening).sum() / (np.pi * self.count)

    def conductivity(self, energy, broadening, component="xx"):
        a = self.lorentzian(energy, broadening)
        k = self.states.T @ self.k["xy".index(component[0])] @ self.states
        return 4 / self.area * a @ k**2 @ a

    def along(self, curve, quantity, *args):
        """A quantity at each point of a curve."""
        return np.array(
            [
                getattr(self, quantity)(e, eta, *args)
                for e, eta in zip(curve.energy, curve.broadening, strict=True)
            ]
        )
