"""Every benchmark runs once at a tiny size, without its peers. No test here judges a speed."""

import dataclasses
import functools
import importlib
import json
import logging
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pytest

import cpgf_mpi

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {
    "PYTHONPATH": str(ROOT),
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
"""What a child process needs to run this checkout, on more ranks than there are cores."""


def load(name):
    return importlib.import_module(f"benchmarks.{name}")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Work in an empty folder, and undo what the benchmarks set for their whole process."""
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    logger = logging.getLogger("cpgf_mpi")
    level = logger.level
    with mpl.rc_context():
        child_environment = load("common").ONE_THREAD
        for name, value in ENVIRONMENT.items():
            monkeypatch.setenv(name, value)
            monkeypatch.setitem(child_environment, name, value)
        yield
    logger.setLevel(level)
    logging.disable(logging.NOTSET)


@pytest.fixture
def run(monkeypatch):
    """A function that runs a benchmark with some options and constants, and returns its data."""

    def call(name, *options, **constants):
        module = load(name)
        for constant, value in constants.items():
            monkeypatch.setattr(module, constant, value)
        monkeypatch.setattr(sys, "argv", [name, *map(str, options)])
        module.main()
        return recorded(name)

    return call


@pytest.fixture
def results(monkeypatch):
    """The results of `common.run_job`, which runs in this process to share the compiled code."""
    found = []

    def run_job(job, launcher="", checkout=None):
        found.append(cpgf_mpi.run(cpgf_mpi.Job(**json.loads(json.dumps(job)))))
        return found[-1]

    monkeypatch.setattr(load("common"), "run_job", run_job)
    return found


def recorded(name):
    """The data that a benchmark has written, without the facts of the machine; or None."""
    path = Path("out/benchmarks", f"{name}.json")
    if not path.exists():
        return None
    data = json.loads(path.read_text())
    assert data.pop("machine")["versions"]["numpy"] == np.__version__
    return data


def numbers_in(data):
    if isinstance(data, dict):
        data = list(data.values())
    if isinstance(data, list):
        return [number for part in data for number in numbers_in(part)]
    return [] if isinstance(data, str) else [data]


def assert_positive(*data):
    numbers = numbers_in(list(data))
    assert numbers
    assert all(0 < number < math.inf for number in numbers), data


def assert_picture(path):
    assert Path(path).read_bytes().startswith(b"\x89PNG")


def test_every_benchmark_has_a_test():
    """A test is named after its benchmark, or after two with "_and_" between them."""
    sources = (ROOT / "benchmarks").rglob("*.py")
    runnable = {path.stem for path in sources if "__main__" in path.read_text("utf-8")}
    assert "lattices" in runnable
    tests = [name.removeprefix("test_") for name in globals() if name.startswith("test_")]
    assert runnable - {name for test in tests for name in test.split("_and_")} == set()


def test_calibration(monkeypatch, capsys):
    calibration = load("calibration")
    average = calibration.disorder_average
    monkeypatch.setattr(
        calibration, "disorder_average", lambda estimator, sites, _: average(estimator, sites, 16)
    )
    calibration.main("2", "vectors")  # every estimator
    calibration.main("2", "DOS")  # every kind of study
    rows = re.findall(r"\| (.+) \| (\d+)% \| (\d+)% \| (\S+) \|", capsys.readouterr().out)
    assert len(rows) == 7 + 5
    for _, within_one, within_two, bias in rows:
        assert int(within_one) <= int(within_two) <= 100
        assert abs(float(bias)) < 5


def test_full_spectrum(run):
    data = run("full_spectrum", "--repeats", 1, "--cells", 8, "--moments", 32)
    assert (data["sites"], data["moments"]) == (128, 32)
    assert_positive(data["seconds"]["ours"])


def test_gallery(run, tmp_path):
    gallery = load("gallery")
    job = tmp_path / "job.toml"
    grid = "energies = { start = -2, stop = 2, count = 9 }\nbroadenings = 0.8\n"
    job.write_text(
        "model = { sites = [16, 16] }\ndisorder = { concentration = 0.02 }\n"
        f"[dos]\n{grid}[conductivity]\n{grid}temperature = 300\n"
    )
    sentence = r"(--example thermoelectric` .* takes )[\d.]+ s"
    before = re.sub(sentence, r"\g<1>99999 s", gallery.PAGE.read_text("utf-8"))
    page = tmp_path / "gallery.md"
    page.write_text(before, "utf-8")
    assert set(gallery.OPTIONS) < set(gallery.JOBS)

    run("gallery", JOBS={"thermoelectric": job}, PAGE=page, FIGURES=tmp_path)
    assert_positive(recorded("gallery/thermoelectric")["processor_seconds"])
    assert_picture("thermoelectric.png")
    after = page.read_text("utf-8")
    assert after != before
    assert re.sub(sentence, r"\g<1>99999 s", after) == before


@pytest.mark.stand_in
def test_gpu(run):
    data = run("gpu", "--repeats", 1, "--scale", 1e-7)
    compared = data.pop("beside the CPU")
    assert set(data) == {"card", "limits", "honeycomb", "general", "batches"}
    assert_positive(data)
    assert max(one["difference"] for one in compared.values()) < 1e-4


def test_landscapes(run):
    runs = run("landscapes", "--repeats", 1, "--side", 64, "--broadening", 1)["runs"]
    assert list(runs) == list(load("landscapes").DISORDER)
    assert runs["uniform"]["ratio"] == 1
    assert_positive(runs)


@pytest.fixture
def _short_limits(monkeypatch):
    for name, value in {"_BURST_TURNS": 100, "_STREAM_BYTES": 1 << 16}.items():
        monkeypatch.setattr(load("limits"), name, value)


@pytest.mark.usefixtures("results", "_short_limits")
def test_lattices(run):
    data = run("lattices", "--repeats", 1, "--small", "--baseline", ROOT)
    assert list(data) == list(load("lattices").CASES)
    for found in data.values():
        assert_positive(found["ours"], found["baseline"], found["arithmetic"], found["memory"])
        assert np.isfinite(numbers_in(found)).all()


@pytest.mark.parametrize(
    ("case", "expected"), [("graphene", (2 / 4, 2 / 4)), ("on-site", (2 / 2, 4 / 2))]
)
def test_the_arithmetic_of_graphene_is_that_counted_by_hand(case, expected):
    """Three neighbours take two additions; the hopping, an energy and each sum a multiply-add."""
    job = cpgf_mpi.Job(**load("lattices").CASES[case].shrunk().job())
    assert load("limits").operations_of(job) == expected


@pytest.mark.usefixtures("results")
def test_materials(run):
    data = run("materials", "--repeats", 1, "--small", "--baseline", ROOT)
    assert len(data) == 3
    assert_positive(data)


def test_a_baseline_runs_its_own_code_and_needs_only_public_names(tmp_path):
    run_job = load("common").run_job
    with pytest.raises(SystemExit, match="has no folder cpgf_mpi"):
        run_job({}, checkout=tmp_path)
    (tmp_path / "cpgf_mpi").mkdir()
    (tmp_path / "cpgf_mpi/__init__.py").write_text(
        "Job = dict\n"
        "def run(job, comm): return job\n"
        "def save_result(result, path): raise SystemExit('the baseline ran ' + result['name'])\n"
    )
    with pytest.raises(SystemExit, match="the baseline ran this job"):
        run_job({"name": "this job"}, checkout=tmp_path)


def test_one_sample(monkeypatch, capsys):
    one_sample = load("one_sample")
    monkeypatch.setattr(one_sample, "SITES", (8, 4000))
    one_sample.scatter("3")
    one_sample.cost("1")
    printed = capsys.readouterr().out
    figures = re.search(r"scatter (\S+) e²/h; error bars are (\S+) ±", printed).groups()
    assert_positive([float(figure) for figure in figures])
    assert re.search(r"with blocks [\d.]+ s, without [\d.]+ s", printed)


def test_planning(run):
    job = load("planning").MODEL.format(100, 100) + "dos = { energies = 0, broadenings = 0.2 }"
    data = run("planning", "--ranks", 1, "--launcher", "", JOBS={"small": job}, BILLION=job)
    assert [row["job"] for row in data["jobs"]] == ["small"]
    assert_positive(data)


def test_responses(run):
    sizes = "--hall-cells", 8, "--hall-moments", 32, "--spectral-cells", 16
    races = [
        dataclasses.replace(race, samples=2, untimed_samples=1) for race in load("responses").RACES
    ]
    data = run("responses", "--repeats", 1, *sizes, "--spectral-moments", 32, RACES=races)
    assert list(data) == ["spin Hall conductivity", "spectral function"]
    for race in data.values():
        assert_positive(race["ours"]["seconds"], race["ours"]["variance"])
        assert np.isfinite(race["ours"]["mean"]).all()


def test_the_formula_for_kites_moments_gives_our_hall_curve_from_ours():
    responses = load("responses")
    job = responses.spin_hall_job(SimpleNamespace(hall_cells=8, hall_moments=64, rashba=0.0), 1)
    result = cpgf_mpi.run(job)
    measurement = result.case.measurements["conductivity"]
    (subtotal,) = measurement.samples.subtotals.values()
    matrix = measurement.estimator.matrix(subtotal.total, 64)
    kite = SimpleNamespace(scale=job.system.scale(), spin_hall_moments=lambda _: (matrix, 1.0))
    curve, _ = responses.spin_hall_in_kite(kite, job)
    assert curve == pytest.approx(result.conductivity().value, abs=1e-9)


def test_devices_and_kwant_block(run):
    """The peer's script is only compiled, since it needs Kwant with MUMPS."""
    compile((ROOT / "benchmarks/peers/kwant_block.py").read_text("utf-8"), "kwant_block", "exec")
    found = run("devices", "--repeats", 1, BLOCKS={"tiny": ([6, 30], 0.1, (-3, -2))})
    assert_positive(found["tiny"]["seconds"], found["tiny"]["relative errors"])


@pytest.mark.usefixtures("results")
def test_solvers(run, capsys):
    """This size has no exact zero modes, beside which shift-invert loses digits."""
    found = run("solvers", "--side", 16, "--only", "eigenstates")
    found |= run("solvers", "--side", 4, "--only", "gap")
    assert_positive(found["gap"]["gap"], found["eigenstates"]["scipy"]["bytes"])
    assert float(re.search(r"differs by (\S+)", capsys.readouterr().out)[1]) < 1e-8


def test_scaling_and_cost_model(run):
    """`scaling` has processes of its own, since importing it starts MPI."""
    options = "--repeats", "2", "--threads", "--width", "64", "--rows", "256"
    launcher = load("common").MPIEXEC, "-n", "2"
    command = [*launcher, sys.executable, "-m", "benchmarks.scaling", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    scaling = recorded("scaling")
    rows = scaling["rows"]
    assert len({(row["kind"], row["variant"], row["cores"]) for row in rows}) == 2 * 5 * 2
    for row in rows:
        assert_positive(row["seconds"], row["rate"], row["efficiency"], row["depth"])
    assert_positive(scaling["exchange"])
    assert_picture("out/benchmarks/scaling.png")

    # The fit must recover the costs from times that follow its model.
    costs = load("cost_model").Costs(step=1e-10, memory_pass=4e-10)
    for row in rows:
        row["seconds"] = costs.of_run(row)
    Path("out/benchmarks/scaling.json").write_text(json.dumps(scaling))
    data = run("cost_model")
    assert data["here"]["step"] == pytest.approx(costs.step, rel=1e-6, abs=0)
    assert data["here"]["memory_pass"] == pytest.approx(costs.memory_pass, rel=1e-6, abs=0)
    assert len({row["on"] for row in data["projection"]}) == 3
    assert_positive(data["projection"], [row["predicted"] for row in data["checks"]])
    assert_picture("out/benchmarks/cost_model.png")


def test_small_jobs(run, monkeypatch):
    small_jobs = load("small_jobs")
    monkeypatch.setitem(small_jobs.DOS, "moments", 16)
    monkeypatch.setattr("compileall.compile_dir", lambda *_, **__: None)  # it writes in the package
    copies, real_run = [], cpgf_mpi.run
    monkeypatch.setattr(
        cpgf_mpi, "run", lambda job, **options: copies.append(real_run(job, **options).run.copies)
    )
    once = functools.cache(small_jobs.start_up_seconds)
    data = run("small_jobs", "--repeats", 1, start_up_seconds=once)
    assert list(data) == [*small_jobs.JOBS, "start-up"]
    assert_positive(data)
    assert min(copies[::2]) > 1
    assert set(copies[1::2]) == {1}


def test_stress(run, capsys):
    job = load("stress").JOB.format(side=100, eta=0.1, method='estimator = "symmetric"')
    # With this seed two ranks are killed just after their first save, and one rank goes on.
    run("stress", "--kills", 1, "--seed", 144, JOBS=[job])
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("1 kills")
    assert float(last.split()[-1]) < 1e-11


@pytest.mark.usefixtures("results")
def test_structures(run, monkeypatch):
    structures = load("structures")
    monkeypatch.setattr(structures, "in_new_process", structures.save_shaken_sheet)
    (row,) = run("structures", "--repeats", 1, "--sites", 0, "--sizes", 400)[
        "for each bond"
    ].values()
    assert_positive(row["making, ns"], row["file, bytes"], row["loading, ns"], row["a moment, ns"])
    assert np.isfinite(numbers_in(row)).all()


@pytest.mark.usefixtures("results", "_short_limits")
def test_throughput(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pybinding", None)  # as if it were not installed
    sizes = "--sides", 32, "--peer-side", 200, "--moments", 32
    data = run("throughput", "--repeats", 1, "--precisions", "single", *sizes)
    assert {row["what"] for row in data["rows"]} == {"arithmetic", "scipy", "DOS", "σ(0)", "σ(E)"}
    assert_positive(data["memory_bandwidth"], [row["rate"] for row in data["rows"]])
    assert_picture("out/benchmarks/throughput.png")


def test_time_to_error(run, results):
    data = run("time_to_error", "--samples", 4, CELLS=16, MOMENTS=80, BROADENING=0.5)
    assert list(data) == ["symmetric", "product"]
    for row, result in zip(data.values(), results, strict=True):
        assert row["samples"] == 4
        assert row["mean"] == pytest.approx(result.conductivity().value[0])
        assert 0 < row["at_least"] < row["seconds_to_1%"] < row["at_most"] < math.inf
    assert_picture("out/benchmarks/time_to_error.png")


def test_together(run):
    data = run("together", "--repeats", 1, "--cells", 8)
    assert data["difference"] < 1e-4
    assert_positive(data["seconds"])


@pytest.mark.usefixtures("results")
def test_window(run):
    curve = load("window").CURVE | {"broadenings": 0.27, "moments": 256}
    constants = {"CURVE": curve, "HALL_CELLS": (8, 8), "HALL_BROADENINGS": {128: 0.24}}
    data = run("window", "--sites", 16, **constants)
    assert list(data) == ["curve", "hall-128"]
    for figures in data.values():
        assert figures.pop("difference") < 0.003
        assert_positive(figures)
