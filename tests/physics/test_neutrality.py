"""An undoped sample has no carriers and no Drude peak, wherever its model puts E = 0."""

import numpy as np
import pytest
from support.textbook import assert_agrees, at, run

import cpgf_mpi
from cpgf_mpi import InputError


def shifted_chain(**keys):
    """Its band lies from 3 to 7 eV."""
    return cpgf_mpi.Lattice(
        vectors=[[1.0]],
        spin_degeneracy=2,
        orbitals=[{"name": "s", "position": [0], "onsite": 5.0}],
        hoppings=[{"from": "s", "to": "s", "cell": [1], "value": -1}],
        **keys,
    )


@pytest.mark.parametrize(
    ("model", "energy"),
    [
        ({"lattice": "graphene-3nn", "cells": [200, 200]}, 0.6),
        ({"lattice": "mos2", "cells": [48, 48]}, 0.8),
        ({"lattice": "wse2", "cells": [48, 48]}, 0.9),
        ({"lattice": "phosphorene", "cells": [48, 48]}, -0.42),
        (
            {"lattice": "twisted-bilayer-graphene", "cells": 2 * [24], "parameters": {"index": 1}},
            0.785,
        ),
    ],
    ids=lambda one: one["lattice"] if isinstance(one, dict) else "",
)
def test_an_undoped_material_has_no_carriers(model, energy):
    assert_agrees(run(model, dos=at(energy, 0.1)).carrier_density(), 0, floor=1e11)


def test_undoped_graphene_absorbs_its_universal_share():
    result = run({"lattice": "graphene-3nn", "cells": [160, 160]}, optical=at(1.0, 0.1))
    curve = result.optical()
    assert curve.fermi_energy[0] == pytest.approx(0.6)
    assert abs(curve.value.real - np.pi / 2) < 3 * curve.error.real + 0.12


def test_an_undoped_semiconductor_has_no_drude_peak():
    result = run({"lattice": "wse2", "cells": [32, 32]}, optical=at([0.01, 0.3], 0.05))
    slow, faster = result.optical().value.real
    assert slow < faster < 0.3


def test_a_gate_moves_the_neutral_point_with_it():
    gate = {"kind": "onsite", "value": 0.5}
    result = run({"lattice": "square", "cells": [200, 200]}, 8, gate, dos=at(0.5, 0.2))
    assert_agrees(result.carrier_density(), 0, floor=3e11)
    small = result.job.replaced(model={"cells": [8, 8]}, optical=at(1, 1))
    assert cpgf_mpi.run(small).optical().fermi_energy[0] == 0.5
    with pytest.raises(InputError, match=r"optical\.fermi_energy is missing"):
        small.replaced(disorder=[{"kind": "onsite", "profile": "0.1 * x"}])


@pytest.mark.parametrize("on_model", [False, True])
@pytest.mark.parametrize("keys", [{"electrons": 0.5}, {"neutral_energy": 5 - np.sqrt(2)}])
def test_densities_count_from_the_electrons_that_a_model_is_given(keys, on_model):
    """At the middle of the band, a quarter-filled chain has gained half an electron a site."""
    model = {"lattice": shifted_chain(**{} if on_model else keys), "cells": [40000]}
    result = run(model | (keys if on_model else {}), dos=at(5.0, 0.1), optical=at(0.5, 0.2))
    assert_agrees(result.carrier_density(), 0.5e7, share=0.005)
    assert result.optical().fermi_energy[0] == pytest.approx(5 - np.sqrt(2), abs=1e-3)


def test_a_model_that_does_not_say_where_it_is_neutral_is_asked():
    model = {"lattice": shifted_chain(), "cells": [400]}
    with pytest.raises(InputError, match=r"optical.fermi_energy is missing.*model.electrons"):
        cpgf_mpi.Job(model=model, optical=at(0.5, 0.2))
    result = run(model, dos=at(5.0, 0.2), optical=at(0.5, 0.2, fermi_energy=5))
    with pytest.raises(InputError, match="neutral_energy="):
        result.carrier_density()
    assert result.carrier_density(neutral_energy=5).value == pytest.approx(0, abs=1)


def test_electrons_may_be_added_to_a_finished_result(tmp_path):
    job = cpgf_mpi.Job(model={"lattice": shifted_chain(), "cells": [4000]}, dos=at(5.0, 0.2))
    cpgf_mpi.run(job, tmp_path / "r.h5")
    cpgf_mpi.run(job.replaced(model={"neutral_energy": 5}), tmp_path / "r.h5")
    assert cpgf_mpi.load_result(tmp_path / "r.h5").carrier_density().value == pytest.approx(
        0, abs=1
    )


def test_importers_bring_the_neutral_point(tmp_path):
    (tmp_path / "c_hr.dat").write_text(
        "x\n1\n3\n1 1 1\n-1 0 0 1 1 -1 0\n0 0 0 1 1 5 0\n1 0 0 1 1 -1 0\n"
    )
    (tmp_path / "c.win").write_text("Fermi_Energy : 4.25d0 ! eV\n")
    assert cpgf_mpi.read_wannier90(tmp_path / "c", spin_degeneracy=2).neutral_energy == 4.25
    tbmodels = pytest.importorskip("tbmodels")
    model = tbmodels.Model(on_site=[1, 3], dim=1, occ=1, pos=[[0], [0.5]], uc=[[2.0]])
    model.add_hop(-1, 0, 1, [0])
    assert cpgf_mpi.from_tbmodels(model, spin_degeneracy=2).electrons == 2
