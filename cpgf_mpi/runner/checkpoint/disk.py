"""Whether the disk has room for a run."""

from collections.abc import Sequence

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.base.wording import worded
from cpgf_mpi.runner.checkpoint.store import Store
from cpgf_mpi.runner.layout.memory import MemoryBudget


def check_disk(store: Store, budgets: Sequence[MemoryBudget], has_checkpoints: bool) -> None:
    """Refuse a run that has no room for its result and for two checkpoints.

    Two are needed, since a new one is written beside the last.
    """
    result = sum(budget.result for budget in budgets)
    free = store.free_bytes_for_result()
    if result > free:
        raise InputError(
            f"not enough disk space: the result needs {in_bytes(result)} at {store.output}, which "
            f"has {in_bytes(free)}. Choose another output, or use fewer moments or samples"
        )
    if not (has_checkpoints and budgets):
        return
    vectors = max(budget.checkpoint - budget.result for budget in budgets)
    needed = 2 * (vectors + result)
    free = store.free_bytes()
    if needed > free:
        remedies = worded(
            "Move them with --checkpoint-dir, go without by --no-checkpoints",
            "Move them with checkpoint_dir=, go without by checkpoint_every=math.inf",
        )
        raise InputError(
            f"not enough disk space: checkpoints need {in_bytes(needed)} in {store.folder}, which "
            f"has {in_bytes(free)}. {remedies}, or take a lattice of {free / needed:.2g} times as "
            "many sites"
        )
