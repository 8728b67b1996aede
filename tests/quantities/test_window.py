"""A window gives what the whole spectrum gives inside it, and refuses all else."""

import re

import numpy as np
import pytest
from support.lattices import crystal_job
from support.responses import Exact, each, kane_mele, operator_current, response
from support.runs import EXACT, assert_same, shown, stop_early
from support.windows import DOUBLE, ONSITE, graphene, graphene_in_a_field, haldane, table, whole

import cpgf_mpi
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.quantities.conductivity.components import members_of
from cpgf_mpi.quantities.conductivity.window import Window
from cpgf_mpi.stages import basis, segments
from cpgf_mpi.stages.estimator import VectorBudget
from cpgf_mpi.stages.projections import Sides

pytestmark = pytest.mark.filterwarnings("ignore:.*(level spacing|converged)")

SCALE = Scale(0.5, 4.0)
VACANCIES = [{"kind": "vacancies", "concentration": 0.15}]


def in_window(job, output=None, **options):
    result = cpgf_mpi.run(job, output, **options)
    for name in {"conductivity", "response"} & result.case.measurements.keys():
        assert isinstance(members_of(result.case.measurements[name].estimator)[0], Window)
    return result


def assert_near(values, expected, share):
    np.testing.assert_allclose(values, expected, rtol=0, atol=share * np.abs(expected).max())


# ---- The basis


def basis_for(low, high, parities, scale=SCALE):
    region = basis.Region(low, high, least=0.02, widest=0.02)
    accuracy = basis.Accuracy(poles=1e-4, segments=1e-4)
    return basis.spanning_basis(region, scale, parities, 1800 // parities, accuracy, most=400)


@pytest.mark.parametrize("parities", [1, 2])
@pytest.mark.parametrize(
    ("low", "high"), [(0.3, 0.7), (0.5, 0.5), (0.55, 0.6), (-2, -1.7), (4.3, 5)]
)
def test_a_basis_spans_the_green_functions_of_its_window(low, high, parities):
    found = basis_for(low, high, parities)
    assert found.rank < 130
    for broadening in (0.02, 0.033, 0.3, 30):
        green = SCALE.green(np.linspace(low, high, 37), broadening, 1800)
        missed = green.copy()
        for parity, series in enumerate(found.series):
            missed[:, parity::parities] -= green[:, parity::parities] @ series @ series.T
        assert (np.linalg.norm(missed, axis=1) < 1.5e-4 * np.linalg.norm(green, axis=1)).all()


@pytest.mark.parametrize("parities", [1, 2])
@pytest.mark.parametrize("window", [(0.3, 0.7), (0.55, 0.6)])
def test_rounding_does_not_change_a_basis(window, parities, monkeypatch):
    """As on another machine: the scale differs in its last digit, and so does every QR."""
    ours = basis_for(*window, parities)
    series, a = ours.series, SCALE.lorentzian(0.58, 0.02, 1800)[0, ::parities]
    assert basis_for(*window, parities, Scale(0.5 + 1e-16, 4 + 1e-15)) == ours

    def other_qr(columns, qr=np.linalg.qr):
        dice = np.random.default_rng(0)
        result, triangle = qr(columns * (1 + 1e-15 * dice.normal(size=columns.shape)))
        signs = dice.choice([-1, 1], len(triangle))
        return result * signs, triangle * signs[:, None]

    monkeypatch.setattr(np.linalg, "qr", other_qr)
    for cached in (basis._mixing, basis._series, segments._weights):
        cached.cache_clear()
    assert not np.array_equal(ours.series, series)
    assert_near(ours.series[0] @ (a @ series[0]), series[0] @ (a @ series[0]), 1e-11)


# ---- Values


@pytest.mark.parametrize(
    "job",
    [
        graphene(EXACT, (6, 4)),
        graphene(EXACT, (6, 4), **table(1.5, 1.8, 0.17)),
        graphene_in_a_field(EXACT, (6, 4)),
        haldane(EXACT, (2, 3)),
        crystal_job(
            "square", (4, 4), VACANCIES, EXACT, conductivity=table(0.5, 0.7, 0.2, moments=400)
        ),
    ],
    ids=["about the centre", "aside", "in a field", "Haldane", "a bipartite crystal"],
)
def test_a_window_matches_diagonalisation(job):
    exact, curve = Exact(job), in_window(job).conductivity()

    def value(energy, eta, component):
        a, b = map("xyz".index, component)
        return exact.bastin(exact.v[a], b, energy, eta)

    assert_near(curve.value, each(curve, value, "component"), 2e-3)


@pytest.mark.parametrize(
    ("tables", "answer"),
    [
        (
            {"conductivity": table(0.5, 0.6, 0.4, component="xy", current="spin_z", moments=160)},
            operator_current,
        ),
        ({"response": table(0.5, 0.6, 0.4, operator="spin_y", moments=160)}, response),
    ],
    ids=["spin Hall", "Edelstein"],
)
def test_other_responses_match_diagonalisation(tables, answer):
    job = kane_mele(cells=(2, 2), **tables)
    ((curve, expected),) = answer(in_window(job), Exact(job))
    assert_near(curve.value, expected, 2e-3)


@pytest.mark.parametrize(
    "job",
    [
        haldane(cells=(8, 8), **table(1.2, 1.4, 0.08, component="xy", moments=700)),
        haldane(cells=(8, 8), **table(-0.05, 0.05, 0.04, component="xx", moments=900)),
        graphene_in_a_field().replaced(conductivity={"moments": 600}),
    ],
    ids=["a metal's Bastin sum", "the tails in a gap", "in a field"],
)
def test_the_projection_keeps_to_the_tolerance_where_that_is_hardest(job):
    expected = cpgf_mpi.run(whole(job)).conductivity().value
    assert_near(in_window(job).conductivity().value, expected, job.conductivity.tolerance)


def test_a_plateau_is_quantised():
    own = table(-0.1, 0.1, 0.04, component="xy")
    run = {"random_vectors": 2, "distribution": "phases"}
    curve = in_window(
        crystal_job("haldane", (96, 96), ONSITE, run, conductivity=own)
    ).conductivity()
    np.testing.assert_allclose(abs(curve.value), 1, atol=0.03)
    assert np.ptp(curve.value) < 1e-3


@pytest.fixture(scope="module")
def pair():
    """With error bars from spatial blocks, and in single precision."""
    dos = {"energies": 0, "broadenings": 0.12}
    job = haldane({}, (4, 256), dos, energies=[0.7, 0.75, 0.8], window=[0.5, 1])
    return in_window(job), cpgf_mpi.run(whole(job))


@pytest.mark.parametrize(
    ("name", "query"),
    [
        ("conductivity", {"energies": [0.5, 0.61, 1]}),
        ("conductivity", {"energies": 0.75, "broadenings": 0.24}),
        ("conductivity", {"temperature": 190}),
        ("resistivity", {}),
        ("seebeck", {"temperature": 190}),
        ("thermal_conductivity", {"temperature": 190}),
        ("mobility", {}),
    ],
)
def test_values_and_errors_are_those_of_the_whole_spectrum(pair, name, query):
    # Both series are cut alike, where by itself one might end softly and the other not.
    moments = pair[0].case.measurements["conductivity"].estimator.moments
    found, expected = (result.curve(name, moments=moments, **query) for result in pair)
    assert found.error_source == "spatial blocks"
    assert_near(found.value, expected.value, 1e-3)
    assert_near(found.error, expected.error, 3e-3)


def test_densities_are_found_inside_the_window_and_refused_outside(pair):
    densities = pair[1].curve("conductivity_by_density", component="xx")["density"]
    found, expected = (one.curve("conductivity_by_density", densities=densities) for one in pair)
    assert_near(found.value, expected.value, 1e-3)
    with pytest.raises(cpgf_mpi.InputError, match="does not hold the energy"):
        pair[0].curve("conductivity_by_density", densities=-densities)


def test_the_truncation_error_is_seen_as_in_the_whole_spectrum():
    job = graphene(moments=220)
    short, converged = (in_window(one).conductivity() for one in (job, graphene(moments=600)))
    error = np.abs(short.value - converged.value)
    assert error.max() > 1e-3 * converged.value.max()
    assert (error < short.truncation).all()
    expected = cpgf_mpi.run(whole(job)).conductivity().truncation
    np.testing.assert_allclose(short.truncation, expected, rtol=0.3)


# ---- Running


@pytest.mark.parametrize("job", [graphene(), haldane()], ids=["graphene", "Haldane"])
def test_little_memory_and_a_stop_change_nothing(job, tmp_path, monkeypatch):
    expected = cpgf_mpi.run(job)
    monkeypatch.setattr(Sides, "within", lambda basis, *_: Sides(basis, basis.rank // 2 + 1, 16))
    for passes in (4, 37, 150):
        stop_early(job, tmp_path / "r.h5", passes)
    assert_same(in_window(job, tmp_path / "r.h5"), expected)


@pytest.mark.parametrize("vectors", [0, 40, 100, 2000])
def test_the_stages_keep_to_their_allowance(vectors):
    stages = haldane().estimators()["conductivity"].stages(VectorBudget(vectors, signs=True))
    blocks = {name: use.capacity for stage in stages for name, use in stage.blocks.items()}
    used = len({name for stage in stages for name in stage.vector_names}) + sum(blocks.values())
    assert used <= max(vectors, 32)


def test_stored_results_merge(tmp_path):
    jobs = [haldane(DOUBLE | {"seed": seed}) for seed in (1, 2)]
    values = [in_window(job, tmp_path / f"{job.run.seed}.h5").conductivity().value for job in jobs]
    merged = cpgf_mpi.merge([tmp_path / "1.h5", tmp_path / "2.h5"])
    assert_near(merged.conductivity().value, np.mean(values, axis=0), 1e-3)


def test_different_windows_do_not_merge():
    jobs = [haldane(DOUBLE | {"seed": 1}), haldane(DOUBLE | {"seed": 2}, window=[0.5, 1])]
    with pytest.raises(cpgf_mpi.InputError, match="window"):
        cpgf_mpi.merge([in_window(job) for job in jobs])


@pytest.mark.parametrize("make", [graphene, haldane])
def test_several_samples_give_the_errors_of_the_whole_spectrum(make):
    job = make(DOUBLE | {"realisations": 4, "random_vectors": 2}, moments=400)
    found, expected = in_window(job).conductivity(), cpgf_mpi.run(whole(job)).conductivity()
    assert_near(found.value, expected.value, 1e-3)
    assert_near(found.error, expected.error, 1e-3)


def test_a_window_that_saves_nothing_keeps_the_whole_spectrum(caplog):
    caplog.set_level("INFO")
    job = graphene(broadenings=1.5)
    result = cpgf_mpi.run(job)
    assert "the whole spectrum is kept" in caplog.text
    assert_same(result, cpgf_mpi.run(whole(job)))
    assert result.conductivity(energies=2).value > 0


def test_the_commands(cpgf, tmp_path):
    (tmp_path / "job.toml").write_text(
        "[model]\nsites = [10, 12]\n[conductivity]\nenergies = [0, 0.1]\nbroadenings = 0.2\n"
        'window = ["-200 meV", "0.2 eV"]\n'
    )
    status, out, err = cpgf("plan", "job.toml")
    assert status == 0, err
    assert "conductivity in a window, from" in out
    assert cpgf("run", "job.toml", "-o", "r.h5")[0] == 0
    assert cpgf("plot", "r.h5", "-o", "r.png")[0] == 0
    assert shown(cpgf, "r.h5", "--energies", "0.2")
    status, _, err = cpgf("show", "r.h5", "--energies", "0.25")
    assert status == 2
    assert "widen it to [-0.2, 0.25]" in err


# ---- Refusals


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"energies": [0.7, 1.1]}, "does not hold the energy 1.1 eV; widen it to [0.5, 1.1]"),
        ({"temperature": 300}, "with its thermal tails at 300 K; widen it to [0.3921, 1.1079]"),
        ({"broadenings": 0.1}, "is below the 0.12 eV that the window was made for; raise it"),
        ({"broadenings": 0.3}, "at a broadening of 0.3 eV; widen it to [0.34, 1.16]"),
        ({"moments": 100}, "moments = 100 cannot be cut from a window's"),
    ],
)
@pytest.mark.parametrize("name", ["conductivity", "resistivity"])
def test_what_a_window_does_not_hold_is_refused(pair, name, query, message):
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        pair[0].curve(name, **query)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"window": [0.3, -0.3]}, "must have the lower energy first"),
        ({"window": 0.3}, "must be the lowest and the highest energy"),
        ({"window": [0, 0.3]}, "does not hold the energy -0.3 eV; widen it to [-0.3, 0.3]"),
        ({"temperature": 10}, "thermal tails at 10 K; widen it to [-0.3103, 0.3103]"),
        ({"method": "single-energy"}, 'needs method = "full-spectrum"'),
        ({"estimator": "product"}, "belongs to the single-energy method"),
        ({"broadenings": 1e-4}, "above the limit of 200000"),
    ],
)
def test_a_bad_window_is_refused(keys, message):
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        graphene(**keys).estimators()
