"""The curves of a wave packet."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Form
from cpgf_mpi.estimates.labels import OPERATOR, TIME, Axis, Heading
from cpgf_mpi.estimates.query import Options, Points
from cpgf_mpi.estimates.samples import Average, Samples
from cpgf_mpi.estimates.series import estimates_of
from cpgf_mpi.quantities.directions import DIRECTION
from cpgf_mpi.quantities.fixed import pixel_labels
from cpgf_mpi.quantities.times import Times
from cpgf_mpi.quantities.wave_packet.evolution import Propagation, Seen

_NO_ENERGY = Points(np.zeros(1), np.zeros(1), np.zeros(1, np.int64))
_MOST_WRAPPED = 1e-3


class MapQuery(Options):
    times: Times | None = None
    """The times of the maps, which must be among the job's own."""


@dataclasses.dataclass(frozen=True)
class Journey:
    """The samples of a packet."""

    ensemble: Ensemble
    estimator: Propagation
    samples: Samples

    @classmethod
    def of(cls, stored: Stored) -> "Journey":
        return cls(stored.ensemble, stored.estimator, stored.samples)

    def displacements(self) -> list[Curve]:
        """The packet's displacement along each direction in which the sample extends."""
        heading = Heading("displacement of the packet", "nm", r"\Delta\langle r\rangle")
        extends = np.ptp(self.ensemble.geometry.corners, axis=0) > 1e-9
        extends[0] |= not extends.any()  # a sample of one point still has a curve
        return [
            self.in_time(heading, {DIRECTION: "xyz"[axis]}, "displacement", axis)
            for axis in np.flatnonzero(extends).tolist()
        ]

    def in_time(self, heading: Heading, conditions: dict[Axis, str], part: str, *at: int) -> Curve:
        """The curve against time of one `part` of `Seen`, at the further indices `at`."""
        heading = dataclasses.replace(heading, drawn_over=(TIME.name,))
        form = Form(heading, conditions, None, labels={TIME: np.array(self.estimator.times)})
        curve = self._curve(form, lambda seen: getattr(seen, part)[:, :, *at])
        is_followed = self.estimator.safe_steps is not None
        if part == "means" or (part == "displacement" and is_followed):
            return curve
        record = Average(self.samples, self.ensemble.system.is_random).record
        has_wrapped = self.estimator.seen(record).wrapped > _MOST_WRAPPED
        if not has_wrapped.any():
            return curve
        remedy = "take a larger lattice" if part == "width" else "run it afresh"
        return curve.scaled(np.where(has_wrapped, np.nan, 1)).warned(
            Notice(
                "wrapped",
                f"wave_packet: by {self.estimator.times[has_wrapped.argmax()]:g} fs the packet has "
                f"begun to wrap round the periodic lattice, so its {part} is undefined from then "
                f"on; {remedy}",
                "wave_packet",
                part,
            )
        )

    def map(
        self, heading: Heading, conditions: dict[Axis, str], number: int, query: MapQuery
    ) -> Curve:
        pixels, chosen = self.estimator.pixels, self._places_of(query.times)
        times = np.array(self.estimator.times)[chosen]
        is_filled = pixels.sizes(self.ensemble.system) > 0
        places = pixel_labels(pixels, is_filled)
        labels = {TIME: np.repeat(times, is_filled.sum())}
        labels |= {axis: np.tile(column, len(times)) for axis, column in places.items()}
        heading = dataclasses.replace(heading, drawn_over=("x", "y"))
        form = Form(heading, conditions, None, labels=labels)
        return self._curve(form, lambda seen: seen.maps[:, chosen, number][..., is_filled])

    def _places_of(self, times: Sequence[float] | None) -> list[int]:
        """The index of each of these times among the job's own."""
        own = np.array(self.estimator.times)
        places = []
        for time in times or own:
            places.append(int(np.abs(own - time).argmin()))
            if not np.isclose(own[places[-1]], time):
                raise InputError(f"times = {time:g} was not computed; take {own[places[-1]]:g}")
        return places

    def _curve(self, form: Form, part: Callable[[Seen], Floats]) -> Curve:
        bars = ErrorBars.of(self.ensemble, self.estimator, self.samples, np.inf)

        def values(records: Floats) -> Floats:
            return part(self.estimator.seen(records)).reshape(len(records), -1, 1)

        found = estimates_of(values, bars, np.inf)
        curve = dataclasses.replace(form.curve(_NO_ENERGY, found, bars, []), truncation=None)
        # The mean is over the realisations in which the packet meets a site.
        share = self.estimator.seen(bars.average.record).exists[0]
        if share:
            return curve.scaled(np.full(len(curve), 1 / share))
        warning = Notice(
            "empty-packet",
            "wave_packet: the packet meets no site; move its centre, or raise its width",
            "wave_packet",
        )
        return curve.scaled(np.full(len(curve), np.nan)).warned(warning)


def packet_width(stored: Stored, query: Options) -> list[Curve]:
    """The root of <|r - <r>|²> against time, in nm."""
    heading = Heading("width of the packet", "nm", r"\Delta r")
    return [Journey.of(stored).in_time(heading, {}, "width")]


def packet_spin(stored: Stored, query: Options) -> list[Curve]:
    """<ψ|O|ψ> against time, for each of the table's operators: by default the spins."""
    names = stored.table.operator_names(stored.ensemble)
    if not names:
        raise InputError("this packet has no spin; name what to follow in wave_packet.operator")
    heading = Heading("mean of an operator", "", r"\langle O\rangle")
    journey = Journey.of(stored)
    return [
        journey.in_time(heading, {OPERATOR: name}, "means", number)
        for number, name in enumerate(names)
    ]


def packet_density(stored: Stored, query: MapQuery) -> list[Curve]:
    """The weight Σ |ψ_i|² in each pixel, at each of the `times`: by default all of the job's."""
    heading = Heading("density of the packet", "per pixel", r"|\psi|^2")
    return [Journey.of(stored).map(heading, {}, 0, query)]


def packet_spin_density(stored: Stored, query: MapQuery) -> list[Curve]:
    """Each pixel's share of `packet_spin`."""
    names = [curve[OPERATOR.name][0] for curve in packet_spin(stored, query)]
    heading = Heading("density of an operator", "per pixel", r"\psi^\dagger O\psi")
    journey = Journey.of(stored)
    return [
        journey.map(heading, {OPERATOR: name}, number, query)
        for number, name in enumerate(names, start=1)
    ]


DERIVED = (
    Derived(packet_width, is_shown=lambda table: True),
    Derived(packet_spin, is_shown=lambda table: bool(table.operator)),
    Derived(packet_density, MapQuery, is_shown=lambda table: bool(table.pixel)),
    Derived(packet_spin_density, MapQuery),
)
