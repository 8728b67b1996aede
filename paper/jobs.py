"""The jobs behind the figures: those of jobs/paper, at their own sizes or cut down.

At the finest broadenings the reduced lattices are smaller than L*, and the runs warn of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cpgf_mpi

FOLDER = Path(__file__).parents[1] / "jobs/paper"
FINE, COARSE = [0.0025, 0.005], [0.0075, 0.01, 0.0125, 0.015, 0.02, 0.04, 0.06]
OFF_ZERO = [0.05, 0.1, 0.4]

_ROUGH = {"conductivity": {"tolerance": 0.01}}
"""A loose tolerance. Away from E = 0, a small lattice's statistical error is larger than it."""
_TO_3_PERCENT = {"run": {"target_error": 0.03, "max_realisations": 48}}


@dataclass(frozen=True)
class Recipe:
    """A file's job with some `changes`. The other fields say how it is cut down."""

    file: str
    sites: tuple[int, int]
    realisations: int = 1
    changes: Mapping[str, Any] = field(default_factory=dict)
    cuts: Mapping[str, Any] = field(default_factory=dict)

    def full(self) -> cpgf_mpi.Job:
        return cpgf_mpi.load_job(FOLDER / f"{self.file}.toml").replaced(**self.changes)

    def reduced(self) -> cpgf_mpi.Job:
        run = {"realisations": self.realisations, "random_vectors": 1}
        return self.full().replaced(model={"sites": self.sites}, run=run).replaced(**self.cuts)


def _points(energies: Any, broadenings: Any = None) -> dict[str, Any]:
    keys = {"energies": energies} | ({"broadenings": broadenings} if broadenings else {})
    return {"conductivity": keys}


RECIPES = {
    "table1": Recipe("table1", (6000, 12400)),
    "dispute": Recipe("dispute", (800, 600), 8),
    "fig3_inset": Recipe("fig3_inset", (1400, 1000), 8, cuts=_ROUGH),
    "fig4_lengths": Recipe("fig4_lengths", (1400, 1000), 8, cuts=_ROUGH),
    "fig4_zero": Recipe("fig4", (2000, 2000), 8, _points(0), _TO_3_PERCENT),
    "fig4_off_zero": Recipe("fig4", (1000, 800), 8, _points([0.1, 0.4]), _ROUGH),
    "finer_1mev": Recipe("finer_1mev", (1200, 800), 8),
    "finer_half_mev": Recipe("finer_half_mev", (1200, 800), 8),
    "finer_quarter_mev": Recipe("finer_quarter_mev", (1200, 800), 8),
    "dos": Recipe("dos_convergence", (9000, 9000)),
    "dos_clean": Recipe(
        "fig1", (4000, 4000), 1, {"disorder": [], "dos": {"broadenings": 0.02, "moments": None}}
    ),
    "dos_asymmetry": Recipe("dos_asymmetry", (7000, 7000)),
    "fig2_spectrum": Recipe(
        "fig2_spectrum",
        (400, 400),
        16,
        {"run": {"sublattices": "both"}},
        {"conductivity": {"broadenings": [0.04, 0.06, 0.1], "moments": 1688}},
    ),
    "fig2_points": Recipe("fig2_points", (1000, 1000), 6),
    "fig3_zero_fine": Recipe("fig3", (3000, 3000), 8, _points(0, FINE), _TO_3_PERCENT),
    "fig3_zero_coarse": Recipe("fig3", (1600, 1600), 12, _points(0, COARSE)),
    "fig3_fine": Recipe("fig3", (2000, 2000), 3, _points(OFF_ZERO, FINE), _ROUGH),
    "fig3_coarse": Recipe("fig3", (1200, 1200), 5, _points(OFF_ZERO, COARSE), _ROUGH),
    "convergence": Recipe("single_energy_convergence", (2000, 2000), 15),
}
"""The recipes, by the name of their result."""
