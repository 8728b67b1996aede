"""What the densities of states share: the kernel polynomial method, as an option."""

import dataclasses
from typing import Annotated, Any

import numpy as np

from cpgf_mpi.base.chebyshev import Kernel
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import AnyCase
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.labels import Axis, Heading, Role
from cpgf_mpi.estimates.query import Query
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.quantities.base import OnGrid
from cpgf_mpi.stages.estimator import MomentEstimator

_KERNEL = Axis("kernel", role=Role.CONDITION, words="{} kernel")


class DensityQuery(Query):
    kernel: Annotated[Kernel, AnyCase] | None = None

    @property
    def conditions(self) -> dict[Axis, Any]:
        return {_KERNEL: self.kernel} if self.kernel else {}


class Density(OnGrid):
    query = DensityQuery

    def curves(
        self, ensemble: Ensemble, estimator: MomentEstimator, samples: Samples, query: DensityQuery
    ) -> list[Curve]:
        curves = super().curves(ensemble, estimator, samples, query)
        if query.kernel != "jackson":
            return curves
        width = np.pi * estimator.scale.bound / curves[0].moments.max()
        warning = Notice(
            "jackson-kernel",
            f"{self.table}: the Jackson kernel ignores the broadening; its width is πW/N, here "
            f"{width:.2g} eV",
            self.table,
        )
        return [self._without_own_warnings(curve).warned(warning) for curve in curves]

    def _without_own_warnings(self, curve: Curve) -> Curve:
        """The curve without this table's own warnings, which are all about the broadening."""
        others = (one for one in curve.warnings if one.table != self.table)
        return dataclasses.replace(curve, warnings=tuple(others))


def density_heading(title: str, tex: str, covers_region: bool = False) -> Heading:
    units = "per eV and orbital", "states / eV / orbital"
    return Heading(title, units[0], tex, units[1], covers_region=covers_region)
