"""The bonds of one realisation of a structure, with their phases."""

import numpy as np

from cpgf_mpi.geometry.sparse.geometry import Links, SparseGrid
from cpgf_mpi.hamiltonian.operators import HERE, Operator, Rescaled
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.magnetic_field import Gauge


def links_of(sample: Realisation, rows: range, with_geometry: bool) -> Links:
    """Those that start in some rows, whether or not their ends are present."""
    model = sample.system.model
    assert isinstance(model, SparseGrid)
    links = model.links(rows, with_geometry or bool(model.field))
    if not model.field:
        return links
    start = model.positions(rows).reshape(-1, 3)[links.start]
    phases = Gauge(model, model.field).phases_along(start, links.vector.T, links.crossings.T)
    return links._replace(value=links.value * np.exp(1j * phases))


def weighted_links(sample: Realisation, operator: Operator, rows: range) -> Links:
    """The same, with the elements of an operator for their values."""
    if operator.elements:
        return _links_within_sites(sample.system, operator, rows)
    is_uniform = isinstance(operator, Rescaled)
    links = links_of(sample, rows, with_geometry=not is_uniform)
    weights = operator.weight(HERE if is_uniform else links.vector)
    return links._replace(value=weights * links.value)


def _links_within_sites(system: System, operator: Operator, rows: range) -> Links:
    """The orbitals of a site are in one row and one column."""
    components, columns = system.row_shape
    row, column = np.divmod(np.arange(len(rows) * columns), columns)
    starts = [(row * components + one.start) * columns + column for one in operator.elements]
    ends = [one.end * columns + column for one in operator.elements]
    values = np.repeat([one.value for one in operator.elements], len(column))
    return Links(
        start=np.concatenate(starts),
        row_step=np.zeros(len(values), np.int64),
        end=np.concatenate(ends),
        value=values if system.is_complex else values.real,
        vector=np.empty((3, 0)),
        crossings=np.empty((0, 0), np.int64),
    )


def bonds_of(sample: Realisation) -> object:
    """Equal for two realisations that have the same links."""
    return sample.system.model
