"""The command line."""

import csv
import io
import json
import math
from pathlib import Path

import pytest
from support.runs import METHODS, SMALL_JOB, contents, make_job, shown
from support.small_jobs import COARSE, job_on

import cpgf_mpi
from cpgf_mpi.base.units import parse_bytes, parse_duration

RUN = ("run", "job.toml", "-o", "r.h5")


@pytest.fixture
def result(cpgf):
    status, out, err = cpgf("run", "job.toml", "-o", "r.h5")
    assert status == 0, err
    assert "σ/σ_ZEM" in out
    return cpgf_mpi.load_result("r.h5")


@pytest.mark.quick
def test_a_run_leaves_one_file(result):
    assert sorted(path.name for path in Path().iterdir()) == ["job.toml", "r.h5"]


@pytest.mark.quick
def test_the_formats_hold_the_same_numbers(cpgf, result):
    data, curve = shown(cpgf, "r.h5"), result.dos()
    assert [(row["energy"], row["value"], row["error"]) for row in data["dos"]] == list(
        zip(curve.energy, curve.value, curve.error, strict=True)
    )
    assert data["conductivity"][0]["value_over_zem"] == pytest.approx(
        result.conductivity().value[0] * math.pi / 4
    )
    assert data["run"]["ranks"] == 1
    assert data["run"]["compute_seconds"] > 0
    rows = csv.DictReader(io.StringIO(cpgf("show", "r.h5", "--format", "csv")[1]))
    assert [float(row["value"]) for row in rows] == [
        row["value"] for row in data["dos"] + data["conductivity"]
    ]


def test_one_sample_has_a_null_error(cpgf):
    Path("job.toml").write_text(SMALL_JOB.replace("random_vectors = 2", ""))
    cpgf("run", "job.toml", "-o", "r.h5")
    assert shown(cpgf, "r.h5")["dos"][0]["error"] is None


@pytest.mark.quick
def test_show_evaluates_stored_moments_anew(cpgf, result):
    rows = shown(
        cpgf,
        "r.h5",
        "--only",
        "dos",
        "--energies",
        "-0.5",
        "-1e-3",
        "--broadenings",
        "1",
        "2000 meV",
    )["dos"]
    assert [row["value"] for row in rows] == result.dos([-0.5, -0.001], [1, 2]).value.tolist()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("show r.h5 --energies 0.1", "full-spectrum"),
        ("show r.h5 --temperature 300", "full-spectrum"),
        ("show r.h5 --only dos --temperature 300", "temperature applies to the conductivity"),
        ("show r.h5 --only dos --broadenings 0", "broadenings = 0.0 must be greater than 0"),
        ("show r.h5 --only dos --energies nan", "energies"),
        ("show r.h5 --only dos --moments 999", "stored"),
        ("show r.h5 --only doss", 'did you mean "dos"'),
        ("show r.h5 --format xml", "xml"),
        ("show absent.h5", "does not exist"),
        ("show job.toml", "is not a cpgf_mpi result"),
        ("run r.h5 -o other.h5", "this is a result"),
        ("run absent.toml -o other.h5", "cannot read the job file"),
        ("run job.toml", "--output"),
        ("run job.toml -o .", "is a folder"),
        ("run job.toml -o job.toml --overwrite", "is not a cpgf_mpi result file"),
        ("run job.toml -o job.toml/r.h5", "cannot write"),
        ("run job.toml -o other.h5 --time-limit 90", "HH:MM:SS"),
        ("run job.toml -o other.h5 --checkpoint-every -5", "not negative"),
        ("run job.toml -o other.h5 --memory 1kB", "not enough memory"),
        ("plan job.toml --ranks 0", "ranks = 0"),
        ("plan job.toml --ranks 100", "at most 28 ranks"),
        ("plot r.h5 -o figure.doc", ".png"),
        ("plot r.h5 -o figure.png --asymmetry", 'sublattices = "both"'),
        ("init", "File exists"),
        ("init --example dmeo", 'did you mean "demo"'),
        ("merge r.h5 r.h5 -o both.h5", "twice"),
        ("merge r.h5 -o r.h5", "--overwrite"),
    ],
)
def test_bad_input_exits_2_and_touches_nothing(cpgf, result, arguments, message):
    before = contents(".")
    status, out, err = cpgf(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
    assert contents(".") == before


def test_a_result_is_replaced_only_when_asked(cpgf, result):
    before = Path("r.h5").read_bytes()
    assert cpgf("run", "job.toml", "-o", "r.h5")[0] == 0
    Path("job.toml").write_text(SMALL_JOB.replace("seed = 3", "seed = 4"))
    status, _, err = cpgf("run", "job.toml", "-o", "r.h5")
    assert (status, "run.seed = 3, not 4" in err, Path("r.h5").read_bytes()) == (2, True, before)
    assert cpgf("run", "job.toml", "-o", "r.h5", "--overwrite")[0] == 0
    assert cpgf_mpi.load_result("r.h5").job.run.seed == 4


@pytest.mark.quick
def test_init_writes_a_valid_job(cpgf):
    assert cpgf("init", "new.toml")[0] == 0
    assert cpgf_mpi.load_job("new.toml").model.lattice == "graphene"
    assert "slurm/requeue" in cpgf("init", "--list")[1]


def test_plot_draws_the_values_whatever_the_file_is_called(cpgf, result):
    Path(r"$\bad{$.h5").write_bytes(Path("r.h5").read_bytes())
    assert cpgf("plot", "r.h5", r"$\bad{$.h5", "-o", "figure.png")[0] == 0
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
    assert (
        cpgf_mpi.plot(result).axes[0].lines[0].get_ydata().tolist() == result.dos().value.tolist()
    )


def test_text_from_a_job_cannot_steer_the_terminal(cpgf):
    Path("job.toml").write_text(SMALL_JOB.replace("seed", '"\\u001b[2J[bold]x"'))
    status, _, err = cpgf("run", "job.toml", "-o", "r.h5")
    assert (status, "\x1b" in err, r"\x1b[2J[bold]x" in err) == (2, False, True)


def test_plan_sizes_a_lattice_that_no_machine_here_holds(cpgf):
    Path("job.toml").write_text(
        SMALL_JOB.split("[conductivity]")[0].replace("[26, 14]", "[1e6, 1e6]")
    )
    status, out, _ = cpgf(
        "plan", "job.toml", "--ranks", "1000", "--memory", "8GB", "--format", "json"
    )
    plan = json.loads(out)
    assert status == 0
    assert 4e9 < plan["rank_bytes"] < 6e9
    assert plan["checkpoint_bytes"] == pytest.approx(4e12, rel=1e-3)
    assert 500 < plan["fewest_ranks"] < 1000 < plan["most_ranks"]
    status, _, err = cpgf("run", "job.toml", "-o", "r.h5")
    assert (status, "What would fit" in err) == (2, True)


def test_durations_and_sizes():
    assert [parse_duration(text) for text in ("01:30:00", "4:05", "2-00:00:01")] == [
        5400,
        245,
        172801,
    ]
    assert [parse_bytes(text) for text in ("500 MB", "1.5g", "2GiB")] == [5e8, 1.5e9, 2**31]


def test_show_keeps_a_doubt_that_begins_with_a_tables_name(cpgf):
    in_a_box = {
        "vectors": [[1, 0], [0, 20]],
        "spin_degeneracy": 1,
        "orbitals": [{"name": "s", "position": [0, 0]}],
        "hoppings": [{"from": "s", "to": "s", "cell": [1, 0], "value": -1}],
    }
    cpgf_mpi.run(job_on(in_a_box, [20, 1], conductivity=COARSE), "r.h5")
    assert any("includes that vacuum" in one for one in shown(cpgf, "r.h5")["warnings"])


def test_outputs_state_what_defines_their_numbers(cpgf):
    table = {"energies": [1.0], "broadenings": [1.0]}
    hall = table | METHODS["full-spectrum"] | {"component": "xy"}
    result = cpgf_mpi.run(make_job(dos=None, conductivity=hall, optical=table), "r.h5")
    asked = ["show", "r.h5", "--only", "optical", "--fermi-energy", "-1.7", "--temperature", "300"]
    assert "σ_xx (e²/h), E_F = -1.7 eV, T = 300 K" in cpgf(*asked)[1]
    (row,) = csv.DictReader(io.StringIO(cpgf(*asked, "--format", "csv")[1]))
    assert (float(row["fermi_energy"]), float(row["temperature"])) == (-1.7, 300)
    (row,) = csv.DictReader(
        io.StringIO(cpgf("show", "r.h5", "--only", "conductivity", "--format", "csv")[1])
    )
    assert (row["component"], row["unit"]) == ("xy", "e²/h")
    assert float(row["truncation"]) == result.conductivity().truncation[0]


def test_awkward_output_names(cpgf):
    Path("r.h5.checkpoint").write_text("notes")
    status, _, err = cpgf(*RUN)
    assert (status, "is a file" in err, Path("r.h5.checkpoint").read_text()) == (2, True, "notes")
    for length in (250, 300):
        status, _, err = cpgf("run", "job.toml", "-o", "r" * length)
        assert (status, "too long" in err) == (2, True)
    status, out, err = cpgf("run", "job.toml", "-o", "\x1b[31m.h5")
    assert (status, "\x1b" in out + err) == (0, False)
