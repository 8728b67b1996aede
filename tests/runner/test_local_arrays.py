"""The calls of a `Hamiltonian` that work on each rank's own orbitals."""

import numpy as np
import pytest
from support.mean_fields import square

from cpgf_mpi import Hamiltonian, InputError

VACANCIES = {"kind": "vacancies", "concentration": "10%"}
PAIRED = square(6, superconductor={"fermi_energy": -1.0})


def test_local_arrays_follow_the_local_orbitals():
    with Hamiltonian(model={"sites": [8, 6]}, disorder=VACANCIES) as h:
        x = h.local_vector(h.local_orbitals.positions[:, 0])
        assert x.gather() == pytest.approx(h.matrices().positions[:, 0])
        assert h.sum((2j * x).local().sum()) == pytest.approx(2j * x.gather().sum())


def test_a_series_takes_chebyshev_coefficients():
    with Hamiltonian(model=square(6)) as h:
        r = h.random_vector()
        wanted = 2 * r + 3j * (h @ r - h.centre * r) / h.bound
        assert h.series([2, 3j], r).gather() == pytest.approx(wanted.gather())


@pytest.mark.parametrize("model", [square(13), {"sites": [26, 14]}], ids=["square", "graphene"])
def test_orbitals_of_one_colour_lie_apart(model):
    with Hamiltonian(model=model | {"boundaries": "open"}) as h:
        positions, colours = h.local_orbitals.positions, h.colours(4)
        spacing = (h.volume / h.size) ** 0.5
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    assert distances[(colours[:, None] == colours) & (distances > 0)].min() > 3.5 * spacing


def test_an_adjustment_replaces_the_last_and_turns_round_for_holes():
    with Hamiltonian(model=PAIRED, disorder=VACANCIES, room=1.0) as h:
        before, r = h.matrices().hamiltonian, h.random_vector()
        ones = np.ones(h.size)
        h.adjust(0.9 * ones)
        h.adjust(0.3 * ones, 0.4 * ones)
        after = h.matrices().hamiltonian
        assert (h @ r).gather() == pytest.approx(after @ r.gather())
    assert np.abs(np.linalg.eigvalsh((after - before).toarray())) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("model", "values", "words"),
    [
        (square(6), (2.0,), "a room of more than that"),
        (square(6), (0.1, 0.1), "needs holes"),
        (PAIRED, (0.1, 0.1j), "needs a complex H"),
    ],
)
def test_an_adjustment_that_does_not_fit_is_refused(model, values, words):
    with Hamiltonian(model=model, room=1.0) as h, pytest.raises(InputError, match=words):
        h.adjust(*(np.full(h.size, one) for one in values))
