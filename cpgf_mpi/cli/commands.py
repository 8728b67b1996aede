"""The commands.

Each command imports what it needs, so that `--help` is instant and only figures load matplotlib.
"""

import logging
import math
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import cpgf_mpi
from cpgf_mpi.base.chebyshev import Kernel
from cpgf_mpi.base.errors import CpgfError, InputError
from cpgf_mpi.base.notices import condensed
from cpgf_mpi.cli import examples, terminal
from cpgf_mpi.parallel.launcher import launched_world

log = logging.getLogger("cpgf_mpi")

Output = Annotated[Path, Parameter(alias="-o")]
Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def check(
    folder: Path = Path(),
    /,
    *,
    device: Literal["cpu", "gpu"] = "cpu",
    threads: int | None = None,
    checkpoint_dir: Path | None = None,
) -> None:
    """Try a new machine, alone or under mpirun or srun: its ranks, network, files and values.

    Start it just as you would start a run. Whatever is wrong comes with its remedy and status 1.

    Args:
        folder: Where results will go; by default the working folder.
        device: The device to try.
        threads: The number of threads in each rank. By default a rank uses all its cores.
        checkpoint_dir: Where checkpoints will go, if not beside the result.
    """
    if threads is not None and threads < 1:
        raise InputError(f"--threads {threads} must be at least 1")
    comm = launched_world()
    from cpgf_mpi.runner.check.trials import findings

    is_root = comm is None or comm.Get_rank() == 0
    wrong = []
    for finding in findings(comm, folder, checkpoint_dir, device, threads):
        if not is_root:
            continue
        verdict = "WRONG" if finding.remedy else "ok"
        print(terminal.printable(f"{verdict:6}{finding.subject:15}{finding.text}"), flush=True)
        if finding.remedy:
            print(terminal.printable(f"{'':21}{finding.remedy}"), flush=True)
            wrong.append(finding.subject)
    if wrong:
        raise CpgfError(f"this machine is not ready; see above for: {', '.join(wrong)}")


def init(
    path: Path | None = None,
    /,
    *,
    example: str = "demo",
    list_: Annotated[bool, Parameter(name="--list")] = False,
) -> None:
    """Write an example job or a SLURM template to edit.

    Args:
        path: The file to create; job.toml for the default example.
        example: The example to write, such as demo or slurm/requeue.
        list_: List the examples, and write none.
    """
    if list_:
        print(examples.catalogue())
    else:
        terminal.say(f"wrote {examples.copy(example, path)}")


def inspect(
    job: Path, /, *, output: Output, region: tuple[float, float, float, float] | None = None
) -> None:
    """Draw a job's first sample from near and from afar, and its bands.

    For a sweep, the sample is that of the first case.

    Args:
        job: The job file.
        output: The figure: .png, .pdf or .svg.
        region: What to show close up, as X_MIN X_MAX Y_MIN Y_MAX in nm.
    """
    loaded = cpgf_mpi.load_job(job).cases[0]
    cpgf_mpi.plot_model(loaded, output, region=region)
    scale = loaded.system.scale()
    terminal.say(f"the spectrum lies within {scale.centre:g} ± {scale.bound:g} eV; wrote {output}")


def plan(
    job: Path,
    /,
    *,
    ranks: int = 1,
    device: Literal["cpu", "gpu"] | None = None,
    threads: int | None = None,
    memory: str | None = None,
    format: Literal["table", "json"] = "table",
) -> None:
    """Tell the moments, memory, disk space and time that a job will take, without running it.

    Args:
        job: The job file.
        ranks: How many MPI ranks to plan for.
        device: The device, instead of the job's own. With gpu, each rank has a card of its own.
        threads: The number of threads in each rank, instead of the job's own.
        memory: The memory that each rank may use, such as 2GB; by default its share of this node.
            For a GPU it is the card's memory, and lets a node without a card make the plan.
        format: The format of the output, table or json.
    """
    from cpgf_mpi.runner.plan.plan import plan_json, plan_table

    loaded = cpgf_mpi.load_job(job)
    found = cpgf_mpi.plan(loaded, ranks, memory=memory or None, device=device, threads=threads)
    print(plan_json(found) if format == "json" else plan_table(found))
    for warning in condensed(found.warnings):
        log.warning(warning)


def run(
    job: Path,
    /,
    *,
    output: Output,
    seed: int | None = None,
    device: Literal["cpu", "gpu"] | None = None,
    threads: int | None = None,
    checkpoint_every: float | None = None,
    checkpoint_dir: Path | None = None,
    no_checkpoints: bool = False,
    time_limit: str | None = None,
    memory: str | None = None,
    overwrite: bool = False,
) -> None:
    """Run a job, alone or under mpirun or srun. Repeating the command resumes or extends it.

    Args:
        job: The job file.
        output: The result file.
        seed: The seed to use instead of the job's own, as in a job array.
        device: The device, instead of the job's own. A stopped run can go on with the other one.
        threads: The threads in each rank, instead of the job's own; by default all its cores.
        checkpoint_every: Seconds between checkpoints; by default 600, or more if saving is slow.
        checkpoint_dir: Where checkpoints go, if not beside the result.
        no_checkpoints: Save only when stopped early, and do not ask for the disk space beforehand.
        time_limit: Save and exit with status 75 within HH:MM:SS. SLURM's own limit always applies.
        memory: A cap on each rank's arrays on its device, such as 2GB.
        overwrite: Compute afresh and replace the result. A sound checkpoint of the same job is
            still resumed.
    """
    from cpgf_mpi.runner.execute.signals import catching_signals

    if no_checkpoints and checkpoint_every is not None:
        raise InputError("--no-checkpoints contradicts --checkpoint-every; remove one of them")
    with catching_signals(), terminal.progress_display() as progress:
        comm = launched_world()
        result = cpgf_mpi.run(
            job,
            output,
            comm=comm,
            seed=seed,
            device=device,
            threads=threads,
            overwrite=overwrite,
            checkpoint_every=math.inf if no_checkpoints else checkpoint_every,
            checkpoint_dir=checkpoint_dir,
            time_limit=time_limit,
            memory=memory,
            progress=progress,
        )
    if result:
        from cpgf_mpi.cli.tables import summary

        print(summary(result, output))


def show(
    result: Path,
    /,
    *,
    format: Literal["table", "csv", "json"] = "table",
    energies: Several = None,
    broadenings: Several = None,
    temperature: Several = None,
    fermi_energy: Several = None,
    component: Several = None,
    times: Several = None,
    densities: Several = None,
    current: Several = None,
    voltage: Several = None,
    neutral_energy: str | None = None,
    moments: Several = None,
    kernel: Kernel | None = None,
    only: str | None = None,
    checkpoint_dir: Path | None = None,
    structure: Path | None = None,
) -> None:
    """Print a result, or the finished samples of a run in progress.

    Args:
        result: The result file.
        format: The format of the output, table, csv or json.
        energies: Evaluate the stored moments at these energies, in eV.
        broadenings: Evaluate the stored moments at these broadenings, in eV.
        temperature: Temperatures in kelvin, for a full spectrum or the optical conductivity.
        fermi_energy: One or several Fermi energies in eV, for the optical conductivity.
        component: Some of the conductivity's computed components, such as xy.
        times: Some of the wave packet's computed times in fs, for its maps.
        densities: Carrier densities per cm² (or cm, or cm³), instead of Fermi energies.
        current: For --only resistance, the leads at which the current enters and leaves.
        voltage: For --only resistance, the two leads whose voltage is measured.
        neutral_energy: The Fermi energy at which the carrier density is zero, in eV.
        moments: Cut the series at these counts, to see it converge.
        kernel: Give the DOS by the kernel polynomial method.
        only: Show one table of the job, such as dos, or a derived quantity, such as mobility.
        checkpoint_dir: The checkpoint folder that was given to run, for a run in progress.
        structure: The file of the job's structure, for a map that version 0.2.0 wrote.
    """
    from cpgf_mpi.cli.tables import FORMATS
    from cpgf_mpi.results.report import sections, warnings_of

    loaded = cpgf_mpi.load_result(result, checkpoint_dir, structure=structure)
    found = sections(
        loaded,
        only,
        energies=energies,
        broadenings=broadenings,
        temperature=temperature,
        fermi_energy=fermi_energy,
        component=component,
        times=times,
        densities=densities,
        current=current,
        voltage=voltage,
        neutral_energy=neutral_energy,
        moments=moments,
        kernel=kernel,
    )
    for warning in condensed(warnings_of(loaded, found)):
        log.warning(warning)
    print(FORMATS[format](loaded, found))


def plot(
    *results: Path,
    output: Output,
    against: str | None = None,
    style: Literal["lines", "map"] | None = None,
    vertical: str | None = None,
    log_scale: Annotated[bool, Parameter(name="--log")] = False,
    asymmetry: bool = False,
    fit: bool = False,
    energies: Several = None,
    broadenings: Several = None,
    temperature: Several = None,
    fermi_energy: Several = None,
    component: Several = None,
    times: Several = None,
    densities: Several = None,
    current: Several = None,
    voltage: Several = None,
    neutral_energy: str | None = None,
    moments: Several = None,
    kernel: Kernel | None = None,
    only: str | None = None,
    structure: Path | None = None,
) -> None:
    """Draw one or several results. The options of show apply here too.

    Args:
        results: The result files.
        output: The figure: .png, .pdf or .svg.
        against: The x axis; by default what varies. It may be energy, broadening, moments,
            temperature, a swept key, sweep, or length for the paper's L*.
        style: Draw lines, or a map of colours over two axes. Two sweeps make a map by default.
        vertical: A map's y axis.
        log_scale: A logarithmic scale for the values.
        asymmetry: Draw |f(E) - f(-E)|, the paper's estimate of the error.
        fit: With --against length, fit exp(-L*/ξ*) to each conductivity away from E = 0.
    """
    if not results:
        raise InputError("name at least one result to plot")
    loaded = [cpgf_mpi.load_result(path, structure=structure) for path in results]
    labels = [path.stem for path in results]
    if len(set(labels)) < len(labels):
        labels = [str(path) for path in results]
    cpgf_mpi.plot(
        loaded,
        output,
        labels=labels,
        against=against,
        style=style,
        vertical=vertical,
        log=log_scale,
        asymmetry=asymmetry,
        fit=fit,
        only=only,
        energies=energies,
        broadenings=broadenings,
        temperature=temperature,
        fermi_energy=fermi_energy,
        component=component,
        times=times,
        densities=densities,
        current=current,
        voltage=voltage,
        neutral_energy=neutral_energy,
        moments=moments,
        kernel=kernel,
    )
    terminal.say(f"wrote {output}")


def merge(*results: Path, output: Output, overwrite: bool = False) -> None:
    """Join the results of runs that differ in their seed.

    Args:
        results: The result files.
        output: The joined result.
        overwrite: Replace the output if it exists.
    """
    from cpgf_mpi.runner.checkpoint.store import Store

    with Store.at(output).locked():
        if output.exists() and not overwrite:
            raise InputError(
                f"{output} exists. Choose another output, or replace it with --overwrite"
            )
        merged = cpgf_mpi.merge(map(cpgf_mpi.load_result, results), map(str, results))
        cpgf_mpi.save_result(merged, output)
    terminal.say(f"wrote {output}, with {merged.sample_count} samples from {len(results)} results")
