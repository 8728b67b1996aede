"""What a run finds out about the sample before it starts, so that its result needs no sample."""

from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.landscape import Guess, guesses_on
from cpgf_mpi.job.job import Job
from cpgf_mpi.parallel.strips import share
from cpgf_mpi.parallel.team import OnRoot, Team
from cpgf_mpi.results.result import Result
from cpgf_mpi.runner.execute.coordinator import Coordinator
from cpgf_mpi.runner.hamiltonian.distributed import check_guesses, count_shape
from cpgf_mpi.stages.bins import Orbitals, Pixels


def survey(world: Team, job: Job, coordinator: OnRoot[Coordinator]) -> None:
    """Share among the ranks whatever visits every site, and keep the outcome. Collective."""
    check_guesses(world, coordinator.ask(lambda root: _unchecked_guesses(root.result)))
    for case in coordinator.ask(lambda root: _uncounted_shapes(root.result)):
        geometry = job.cases[case].geometry
        count_shape(world, geometry)
        if coordinator.held:
            result = coordinator.held.result
            result.cases[case].job.geometry.surveyed["outline"] = geometry.outline
            result.finished = False
    _survey_places(world, job, coordinator)


def _first_of_each_model(result: Result) -> dict[int, Geometry]:
    """The geometry of each distinct model, by the number of the first case that has it."""
    firsts = {
        id(case.job.geometry.surveyed): index
        for index, case in reversed(list(enumerate(result.cases)))
    }
    return {index: result.cases[index].job.geometry for index in sorted(firsts.values())}


def _unchecked_guesses(result: Result) -> list[Guess]:
    """The guessed ranges that remain to be checked: none, once a sample has been finished."""
    models = () if result.sample_count else _first_of_each_model(result).values()
    return [guess for geometry in models for guess in guesses_on(geometry)]


def _uncounted_shapes(result: Result) -> list[int]:
    return [index for index, one in _first_of_each_model(result).items() if one.outline.is_estimate]


def _survey_places(world: Team, job: Job, coordinator: OnRoot[Coordinator]) -> None:
    """Find the places of all maps and local values, and keep them in the result."""
    for case, pixels in coordinator.ask(lambda root: _uncounted_pixels(root.result)):
        geometry = job.cases[case].geometry
        counts = pixels.count_in(geometry, share(geometry.rows, world.size, world.rank))
        world.sum_on_root(counts)
        if coordinator.held:
            pixels.keep_sizes(coordinator.held.result.cases[case].job.geometry, counts)
            coordinator.held.result.finished = False  # so that an earlier format's file is updated
    coordinator.ask(lambda root: _name_orbitals(root.result))


def _uncounted_pixels(result: Result) -> list[tuple[int, Pixels]]:
    """The pixels that are not yet counted, each with its first case. Cases may share a model."""
    first_case: dict[tuple[int, Pixels], int] = {}
    for index, case in enumerate(result.cases):
        for measurement in case.measurements.values():
            places = measurement.estimator.places(case.job.system)
            if isinstance(places, Pixels) and not places.is_surveyed(case.job.system):
                first_case.setdefault((id(case.job.geometry.surveyed), places), index)
    return [(index, pixels) for (_, pixels), index in first_case.items()]


def _name_orbitals(result: Result) -> None:
    for case in result.cases:
        for measurement in case.measurements.values():
            places = measurement.estimator.places(case.job.system)
            if isinstance(places, Orbitals) and not places.is_surveyed(case.job.system):
                places.sites(case.job.system)
                result.finished = False
