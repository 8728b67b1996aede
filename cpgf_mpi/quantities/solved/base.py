"""What the solved quantities share: their maps, and their curves without a broadening."""

import dataclasses
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Whole
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Formula
from cpgf_mpi.estimates.labels import POSITION, SITE, Axis, Heading, Origin, repeated
from cpgf_mpi.estimates.query import Options
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import Quantity
from cpgf_mpi.quantities.fixed import map_bins, pixel_labels
from cpgf_mpi.stages.bins import Orbitals, PixelSize, Region
from cpgf_mpi.stages.solved import Head, Solved, slots_of


class OneRealisation(Options):
    """The realisation to show, by its place in the result."""

    realisation: Annotated[Whole, Field(ge=0)] = 0

    def record_in(self, samples: Samples) -> Floats:
        records = records_of(samples)
        if self.realisation >= len(records):
            raise InputError(
                f"realisation = {self.realisation} is not in this result; "
                f"take one from 0 to {len(records) - 1}"
            )
        return records[self.realisation]


class SolvedQuantity(Quantity):
    """A quantity that is iterated for on each realisation.

    Args:
        max_iterations: The iterations after which the run gives up, with a warning.
        region: The region of the maps, as [x_min, x_max, y_min, y_max] in nm; by default the whole
            sample.
        pixel: The side of the squares that the maps average over, in nm. By default every orbital
            has its own value, or if there are too many, a map is up to 200 pixels wide.
    """

    query = Options
    effort_keys = ("max_iterations",)
    takes_holes = takes_two_spins = True

    max_iterations: Annotated[Whole, Field(ge=1, le=100_000)] = 100
    region: Region | None = None
    pixel: PixelSize | None = None

    @property
    def pairs(self) -> list[tuple[float, float]]:
        return [(0.0, np.inf)]

    def formulas(self, ensemble: Ensemble, estimator: Any, query: Any) -> list[Formula]:
        return []

    def expected_warnings(self, ensemble: Ensemble, estimator: Any) -> list[Notice]:
        return []

    def _estimator_fields(self, ensemble: Ensemble, maps: int) -> dict[str, Any]:
        bins = map_bins(ensemble, self.table, self.region, self.pixel, maps)
        return {
            "scale": ensemble.scale,
            "one_sublattice": False,
            "bins": bins,
            "tolerance": self.tolerance,
            "max_iterations": self.max_iterations,
            "slots": slots_of(ensemble.system),
        }

    def unconverged_warnings(
        self, estimator: Solved, samples: Samples, remedy: str
    ) -> list[Notice]:
        missed = [one for one in records_of(samples) if not estimator.has_converged(one)]
        if not missed:
            return []
        worst = max(missed, key=lambda record: record[Head.RESIDUAL])
        text = (
            f"{self.table}: {len(missed)} of {len(samples)} realisation(s) have not converged in "
            f"{worst[Head.ITERATIONS]:.0f} iterations, with a residual of up to "
            f"{worst[Head.RESIDUAL]:.1e}; raise {self.table}.max_iterations, and {remedy}"
        )
        return [Notice("unconverged", text, self.table)]


def records_of(samples: Samples) -> list[Floats]:
    return [samples.subtotals[label].total for label in sorted(samples.subtotals)]


def curve_of(
    heading: Heading,
    values: NDArray[Any],
    errors: NDArray[Any] | None,
    note: str,
    labels: Mapping[Axis, NDArray[Any]],
    record: Floats,
    energy: Floats | float,
) -> Curve:
    """Values that have some labels, and neither an energy nor a broadening among their axes."""
    size = len(values)
    return Curve(
        energy=np.broadcast_to(energy, size).astype(float),
        broadening=np.zeros(size),
        moments=np.full(size, int(record[Head.MOMENTS])),
        value=values,
        error=errors,
        error_note=note,
        axes=tuple(labels),
        labels={axis.name: one for axis, one in labels.items()},
        origins=repeated(Origin(heading, None, note), size),
        floor=float(np.nanmax(np.abs(values), initial=0)),
    )


def map_of(
    heading: Heading,
    system: System,
    estimator: Solved,
    record: Floats,
    sums: NDArray[Any],
    variances: NDArray[Any] | None,
    note: str,
    energy: float,
) -> Curve:
    """The means in a solver's bins, from their `sums`. A vacancy counts as 0."""
    bins, sizes = estimator.bins, estimator.bins.sizes(system)
    is_filled = sizes > 0
    values, errors = (sums / sizes.clip(1))[is_filled], None
    if variances is not None:
        parts = (np.sqrt(part(variances) / sizes.clip(1))[is_filled] for part in (np.real, np.imag))
        errors = next(parts) + 1j * next(parts) if np.iscomplexobj(sums) else next(parts)
    if not isinstance(bins, Orbitals):
        heading = dataclasses.replace(heading, drawn_over=("x", "y"))
        return curve_of(
            heading, values, errors, note, pixel_labels(bins, is_filled), record, energy
        )
    heading = dataclasses.replace(heading, covers_region=True)
    names, positions = bins.sites(system)
    curve = curve_of(heading, values, errors, note, {}, record, energy)
    return dataclasses.replace(
        curve, site=np.array(names), position=positions, axes=(SITE, *POSITION)
    )
