"""A twisted bilayer that relaxes, or whose atoms the user moves."""

import numpy as np
import pytest

import cpgf_mpi

DOS = {"energies": 0, "broadenings": 1}


def test_the_moire_vectors_follow_from_the_angle():
    model = cpgf_mpi.twisted_bilayer_graphene(5)
    period = 3**0.5 * 0.142 / (2 * np.sin(np.radians(model.angle) / 2))
    np.testing.assert_allclose(
        model.vectors @ model.vectors.T, period**2 * np.array([[1, 0.5], [0.5, 1]])
    )
    assert model.positions.shape == (364, 3)


def moves_of(index):
    rigid, relaxed = (
        cpgf_mpi.twisted_bilayer_graphene(index, relaxed=one) for one in (False, True)
    )
    return rigid, relaxed.positions - rigid.positions


def test_at_a_large_angle_the_layers_move_as_first_order_theory_has_it():
    """Each of the three harmonics is a transverse wave, of the amplitude 4Vb / μG²."""
    model, moves = moves_of(5)
    b = 4 * np.pi / (3 * 0.142)
    g = 2 * b * np.sin(np.radians(model.angle) / 2)
    amplitude = 4 * 0.160 * b / (957 * g**2)
    assert np.mean(np.sum((2 * moves) ** 2, axis=1)) ** 0.5 == pytest.approx(
        1.5**0.5 * amplitude, 0.02
    )


def test_the_regions_of_aa_stacking_shrink():
    """Round an AA point each layer turns further the way that it is twisted."""
    model, moves = moves_of(12)
    points = model.positions
    points -= np.rint(points @ np.linalg.pinv(model.vectors)) @ model.vectors
    near = np.hypot(*points[:, :2].T) < 0.6
    upper = points[:, 2] > 0
    turns = [
        np.sum(np.cross(points[near & one], moves[near & one])[:, 2]) for one in (~upper, upper)
    ]

    def bond_angle(layer):
        others = points[layer][:, :2]
        lengths = np.hypot(*others.T)
        x, y = others[np.argmin(np.where(lengths > 0.01, lengths, 1))]
        return (np.degrees(np.arctan2(y, x)) + 30) % 60

    twist = bond_angle(upper) - bond_angle(~upper)
    assert abs(twist) == pytest.approx(model.angle)
    assert np.sign(turns).tolist() == [-np.sign(twist), np.sign(twist)]


def test_the_users_displacements_give_their_hoppings():
    rigid, moves = moves_of(3)
    relaxed = cpgf_mpi.twisted_bilayer_graphene(3, relaxed=True, cells=[2, 1])
    for given in (moves, moves[:, :2], lambda positions: moves + 0 * positions):
        own = cpgf_mpi.twisted_bilayer_graphene(3, displacements=given, cells=[2, 1])
        one, other = (
            np.linalg.eigvalsh(cpgf_mpi.Job(model=model, dos=DOS).matrices().hamiltonian.toarray())
            for model in (own, relaxed)
        )
        np.testing.assert_allclose(one, other, atol=1e-10)
    assert own.electrons == len(rigid.positions)


@pytest.mark.parametrize(
    ("given", "message"),
    [(np.zeros((3, 3)), r"the shape \(28, 3\)"), (lambda r: 9 * r, "give how far each atom moves")],
)
def test_bad_displacements(given, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        cpgf_mpi.twisted_bilayer_graphene(1, displacements=given)
