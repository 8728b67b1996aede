"""The [run] table of a job."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool

from cpgf_mpi.base.schema import (
    AnyCase,
    Count,
    Energy,
    PositiveEnergy,
    Refusal,
    Table,
    Tolerance,
    Whole,
    checked,
    checks,
    listed,
)

MAX_SAMPLES = 1_000_000

Device = Literal["cpu", "gpu"]

SAMPLING_KEYS = (
    "run.realisations",
    "run.random_vectors",
    "run.target_error",
    "run.max_realisations",
    "run.spatial_blocks",
    "run.halo_steps",
    "run.groups",
    "run.threads",
    "run.device",
)
"""The keys that decide how many samples are taken and how fast, and never what a sample is."""

PLAIN_SAMPLING = {"realisations": 1, "random_vectors": 1, "distribution": "signs"}
"""The values that these keys had when they were left out, in results up to format 2."""


def _width_or_ends(given: Any) -> Any:
    if len(listed(given)) != 2:
        return checked(PositiveEnergy, "", given)
    low, high = checked(tuple[Energy, ...], "", listed(given))
    if low >= high:
        raise ValueError("must be a half-width, or the lowest and then the highest energy")
    return low, high


class RunSettings(Table):
    """How the trace and the disorder are sampled.

    Args:
        seed: The seed of all random numbers. A sample depends on this and on its own number alone.
        realisations: The number of realisations of the disorder. By default each of the
            `random_vectors` has its own, so that error bars cover the disorder, and a map or a
            local value has one.
        random_vectors: The number of random vectors for each realisation; by default 1, and for a
            map as many as make a picture.
        target_error: Add realisations until every value's relative error is this small.
        max_realisations: The most realisations that `target_error` may take. It needs this cap.
        spatial_blocks: Whether a run of few samples takes its error bars from parts of the lattice.
        precision: The precision of the vectors, "single" or "double". Sums are always double.
        trace: How traces are taken: "stochastic", or "exact" over all sites of a small lattice.
            By default they are stochastic, and a device takes whichever costs less.
        distribution: The entries of the random vectors: ±1 ("signs"), "uniform" on ±√3, or ±1 and
            ±i ("phases"). By default they are signs, or phases where those give less noise.
        sublattices: The sublattices of a bipartite lattice that a vector starts on: "one" or
            "both".
        spectral_bound: The half-width of the band in eV, or its two ends; by default safe ones are
            found.
        halo_steps: The number of steps between exchanges of halos; by default the fastest.
        groups: The number of groups of ranks that take different samples; by default the fastest.
        threads: The number of threads in each rank; by default the rank's share of the cores.
        device: The device that computes: "cpu" or "gpu".

    Example:
        RunSettings(seed=1, target_error="1%", max_realisations=100)
    """

    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    precision: Annotated[Literal["single", "double"], AnyCase] = "single"
    realisations: Count | None = None
    random_vectors: Count | None = None
    trace: Annotated[Literal["stochastic", "exact"], AnyCase] | None = None
    distribution: Annotated[Literal["signs", "uniform", "phases"], AnyCase] | None = None
    sublattices: Annotated[Literal["one", "both"], AnyCase] | None = None
    spectral_bound: Annotated[float | tuple[float, ...], BeforeValidator(_width_or_ends)] | None = (
        None
    )
    target_error: Tolerance | None = None
    max_realisations: Count | None = None
    spatial_blocks: StrictBool = True
    halo_steps: Annotated[Count, Field(le=1024)] | None = None
    groups: Count | None = None
    threads: Annotated[Count, Field(le=4096)] | None = None
    device: Annotated[Device, AnyCase] = "cpu"

    @checks
    def _check(self) -> Self:
        if self.trace == "exact" and (key := self.random_key()):
            why = 'has no meaning with trace = "exact"; remove it'
            raise Refusal(key, getattr(self, key), why)
        if self.target_error and not self.max_realisations:
            raise Refusal("max_realisations", None, "is missing; target_error needs it as a cap")
        if self.max_realisations and not self.target_error:
            raise Refusal(
                "max_realisations",
                self.max_realisations,
                "only caps target_error; use realisations",
            )
        if self.max_realisations and self.max_realisations < max(self.realisations or 1, 2):
            raise Refusal(
                "max_realisations",
                self.max_realisations,
                "must be at least realisations, and at least 2",
            )
        key = "max_realisations" if self.max_realisations else "realisations"
        if (getattr(self, key) or 1) * (self.random_vectors or 1) > MAX_SAMPLES:
            times = f"times random_vectors = {self.random_vectors} " if self.random_vectors else ""
            why = f"{times}is above the limit of {MAX_SAMPLES} samples; take fewer"
            raise Refusal(key, getattr(self, key), why)
        return self

    @property
    def dtype(self) -> type[np.floating[Any]]:
        """The type of a vector's real numbers."""
        return np.float32 if self.precision == "single" else np.float64

    def random_key(self) -> str | None:
        """The first key that asks for several random vectors, or for entries other than signs."""
        keys = (
            key for key, plain in PLAIN_SAMPLING.items() if getattr(self, key) not in (None, plain)
        )
        return next((key for key in keys if key != "realisations"), None)
