"""The [model] table of the paper's graphene."""

import functools
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field

from cpgf_mpi.base.schema import AnyCase, Energy, Refusal, Whole, checks, listed
from cpgf_mpi.geometry.graphene import GrapheneGeometry
from cpgf_mpi.models.base import NEEDS_SPINS, Boundary, ModelTable

Side = Annotated[Whole, Field(ge=1, le=10**9)]


def _for_both_sides(value: Any) -> Any:
    return listed(value) * 2 if len(listed(value)) == 1 else value


class Graphene(ModelTable):
    """`sites[1]` zigzag chains (the rows) of `sites[0]` sites each.

    Site (x, y) is on sublattice A when x + y is even. It bonds to (x ± 1, y), and an A site to
    (x, y + 1), each with -`hopping` eV.

    Args:
        sites: The numbers of sites [Nx, Ny]. A periodic side must be even.
        hopping: The nearest-neighbour hopping, in eV. Bonds are 0.142 nm long.
        boundaries: "periodic" or "open", or one of those for each side.
        shape: A condition on x, y and z in nm, as for `Crystal`. The keys `twist`, `electrons` and
            those of the magnetic field are as for `Crystal` too.
        lattice: "graphene", which chooses this model in a job file.

    Example:
        Graphene(sites=(3000, 3000), boundaries=["periodic", "open"])
    """

    misplaced: ClassVar = {
        "cells": 'graphene takes sites = [Nx, Ny]; for its two-site cell use lattice = "honeycomb"',
        **dict.fromkeys(("zeeman", "g_factor"), NEEDS_SPINS),
    }

    lattice: Annotated[Literal["graphene"], AnyCase] = "graphene"
    sites: tuple[Side, Side]
    hopping: Energy = 2.7
    boundaries: Annotated[tuple[Boundary, Boundary], BeforeValidator(_for_both_sides)] = (
        "periodic",
        "periodic",
    )

    @checks
    def _check(self) -> Self:
        if any(
            periodic and side % 2
            for side, periodic in zip(self.sites, self.geometry.periodic, strict=True)
        ):
            raise Refusal(
                "sites",
                self.sites,
                'has an odd periodic side; make it even, or its boundary "open"',
            )
        if abs(self.hopping) < 1e-9:
            raise Refusal(
                "hopping", self.hopping, "leaves no band to expand; graphene has 2.7 (eV)"
            )
        self._check_shared_keys()
        return self

    @functools.cached_property
    def geometry(self) -> GrapheneGeometry:
        is_periodic = tuple(word == "periodic" for word in self.boundaries)
        return GrapheneGeometry(
            sites=self.sites, hopping=self.hopping, is_periodic=is_periodic, shape=self.shape
        )
