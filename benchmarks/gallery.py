"""Run the example jobs, draw their pictures, and write their times into docs/gallery.md.

Each job runs alone, on one thread. Its time is in processor seconds, so other work on the machine
hardly changes it. Results stay in the output folder, and `--redraw` uses them again.
"""

import argparse
import dataclasses
import io
import json
import re
import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from threadpoolctl import threadpool_limits

import cpgf_mpi
from benchmarks import common

ROOT = Path(__file__).parents[1]
JOBS = {path.stem: path for path in sorted((ROOT / "jobs").glob("*.*"))}
PAGE = ROOT / "docs/gallery.md"
FIGURES = ROOT / "docs/figures"

OPTIONS: dict[str, dict[str, Any]] = {
    "chern": {"only": "chern_map"},
    "relaxed-bilayer": {"kernel": "jackson"},
    "thermal-snapshots": {"only": "mobility"},
    "typical-dos": {"log": True},
    "wave-packet": {"times": [0, 20, 40]},
    "zero-modes": {"only": "eigenstate_map", "log": True},
}
"""The options of `plot`, for the examples that need any."""
TRANSPORT = ("conductivity_by_density", "mobility", "seebeck", "thermal_conductivity")
DOTS_AN_INCH = 150


def timed_run(name: str, folder: Path) -> None:
    path = JOBS[name]
    job = (
        runpy.run_path(str(path))["make_job"]() if path.suffix == ".py" else cpgf_mpi.load_job(path)
    )
    # The plan's trial also compiles the job's loops, which a user waits for only once.
    planned = cpgf_mpi.plan(job, threads=1).seconds
    print(f"{name} is planned to take {planned:.0f} s", flush=True)
    started = time.process_time()
    with threadpool_limits(1):
        result = cpgf_mpi.run(job, threads=1)
    seconds = time.process_time() - started
    cpgf_mpi.save_result(result, folder / f"{name}.h5")
    common.record(folder, name, {"processor_seconds": seconds})


def draw(name: str, result: cpgf_mpi.Result) -> Figure:
    if result.job.leads:
        return draw_device(result)
    if name == "friedel":
        density, green = result.local_density(), result.green()
        real = dataclasses.replace(green, value=green.value.real, error=None, truncation=None)
        return side_by_side(
            *(one.at(np.hypot(one["x"] - 48.25, one["y"] - 48.25) > 5.5) for one in (density, real))
        )
    if name == "superconductor":
        return side_by_side(result.mean_field_map(order_parameter="gap"), result.dos())
    if name != "thermoelectric":
        return cpgf_mpi.plot(result, **OPTIONS.get(name, {}))
    figure = Figure(figsize=(7.2, 5.6))
    for axes, quantity in zip(figure.subplots(2, 2).flat, TRANSPORT, strict=True):
        cpgf_mpi.plot(result, only=quantity, ax=axes)
    return figure


def side_by_side(*curves: cpgf_mpi.Curve) -> Figure:
    figure = Figure(figsize=(9.6, 3.8), layout="constrained")
    for axes, curve in zip(figure.subplots(1, len(curves)), curves, strict=True):
        curve.plot(ax=axes)
    return figure


def draw_device(result: cpgf_mpi.Result) -> Figure:
    """The conductance of two leads or the resistances of a Hall bar, beside the current."""
    figure = Figure(figsize=(9.6, 3.0), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.5])
    curve = result.conductance().where(to="drain")
    if len(result.job.leads) > 2:
        pairs = ("top 1", "bottom 1"), ("top 1", "top 2")
        curves = [result.resistance(current=("source", "drain"), voltage=one) for one in pairs]
        curve = cpgf_mpi.Curve.joined(curves)
    curve.plot(ax=left)
    result.current_map().where(component="size").plot(ax=right)
    return figure


def save_small(figure: Figure, path: Path) -> None:
    """Save a figure with a palette of colours, which makes the file about a third as large."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=DOTS_AN_INCH)
    colours = Image.open(image).convert("RGB")
    colours.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


def write_time(name: str, seconds: float) -> None:
    """Replace the time in the page's sentence about one example."""
    sentence = rf"(`cpgf init --example {name}` writes [^\n]* takes )[\d.]+ s"
    shown = f"{seconds:.0f}" if seconds >= 10 else f"{seconds:.1f}"
    text, count = re.subn(sentence, rf"\g<1>{shown} s", PAGE.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{PAGE} needs one section for {name}, like those of the other examples")
    PAGE.write_text(text, "utf-8")


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    options.add_argument("--out", type=Path, default=Path("out/benchmarks/gallery"))
    options.add_argument("--redraw", action="store_true", help="use the results of an earlier run")
    given = options.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    if not given.redraw:
        for name in given.jobs:
            timed_run(name, given.out)
    for name in given.jobs:
        result = cpgf_mpi.load_result(given.out / f"{name}.h5")
        save_small(draw(name, result), FIGURES / f"{name}.png")
        recorded = json.loads((given.out / f"{name}.json").read_text())
        write_time(name, recorded["processor_seconds"])


if __name__ == "__main__":
    main()
