"""Which graphics card each rank drives, and how much of its memory the rank may take."""

import dataclasses
from dataclasses import dataclass

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.wording import option
from cpgf_mpi.parallel.team import Team

_RESERVED_BYTES = 300e6
"""The memory that a rank leaves free on its card, for the kernels' code and cuBLAS's work space."""
_TYPICAL_MULTIPROCESSORS = 132
"""The multiprocessors of an H100. The number changes a run's memory by a fraction of a percent."""


@dataclass(frozen=True)
class CardShare:
    """A rank's share of its graphics card.

    It is the same on every rank: rank 0's model, with the least memory that any rank has.
    """

    name: str | None
    """The card's model, or None in a plan that is made where there is no card."""
    multiprocessors: int
    rank_bytes: float
    """The card's memory that each rank can have for its arrays."""
    limit: str
    """The name of the limit that sets `rank_bytes`, for messages."""


def claim_card(world: Team, memory: float | None) -> CardShare:
    """Make each rank drive one card, chosen by its rank on the node.

    `memory` is a cap in bytes. Collective.
    """
    # Imported here, so that a run on the CPU imports none of the GPU's code.
    from cpgf_mpi.engines.cuda.card import open_card

    with world.node() as node:
        card, refusal = None, None
        try:
            card = open_card(node.rank)
        except InputError as error:
            refusal = error
        if failure := world.first_failure(refusal):
            raise failure
        assert card
        # This also waits until all ranks of the node have taken the memory that the driver needs
        # on their cards.
        identities = node.broadcast(node.gather(card.identity))
    sharing = identities.count(card.identity)
    free = card.free_bytes() / sharing - _RESERVED_BYTES
    limit = f"the free memory of the {card.name}"
    if sharing > 1:
        limit += f", shared by {sharing} ranks,"
    if memory is not None and memory < free:
        free, limit = memory, "the memory option"
    least, limit = world.broadcast(min(world.gather((free, limit)), default=(free, limit)))
    name, multiprocessors = world.broadcast((card.name, card.multiprocessors))
    return CardShare(name, multiprocessors, max(least, 0), limit)


def card_for_plan(memory: float | None) -> CardShare:
    """The card that is here, with `memory` bytes if that is given. Then no card need be here."""
    try:
        card = claim_card(Team(), None)
    except InputError as error:
        if memory is None:
            remedy = f"To plan without a card, give its memory, as in {option('memory', '80GB')}"
            raise InputError(f"{error}. {remedy}") from None
        card = CardShare(None, _TYPICAL_MULTIPROCESSORS, memory, "")
    if memory is None:
        return card
    return dataclasses.replace(card, rank_bytes=memory, limit="the memory option")
