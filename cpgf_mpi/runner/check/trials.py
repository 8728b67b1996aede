"""All trials, in their order."""

from collections.abc import Iterator
from pathlib import Path

from cpgf_mpi.parallel.team import Communicator, Team
from cpgf_mpi.run_settings import Device
from cpgf_mpi.runner.check.answers import try_values
from cpgf_mpi.runner.check.files import try_files
from cpgf_mpi.runner.check.finding import Finding
from cpgf_mpi.runner.check.network import try_halos
from cpgf_mpi.runner.check.ranks import (
    check_cards,
    check_threads,
    describe_mpi,
    describe_nodes,
    survey_nodes,
)


def findings(
    comm: Communicator | None,
    folder: Path,
    checkpoint_dir: Path | None,
    device: Device,
    threads: int | None,
) -> Iterator[Finding]:
    """Each finding as soon as it is known. Every rank must take them all. Collective."""
    world = Team(comm)
    with world.all_or_none():
        yield describe_mpi(world)
        yield try_halos(world)
        nodes = survey_nodes(world)
        yield from describe_nodes(world, nodes)
        yield check_threads(world, nodes, threads)
        cards = Finding("cards", "not in use; --device gpu tries them")
        if device == "gpu":
            cards = check_cards(world)
        yield cards
        yield from try_files(world, folder, checkpoint_dir)
        if cards.remedy is None:
            yield from try_values(comm, device, threads)
