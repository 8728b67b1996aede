"""Turns arguments into a command, and failures into an exit status."""

import os
import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from cpgf_mpi._version import __version__
from cpgf_mpi.base.errors import CpgfError, InputError, StoppedEarly
from cpgf_mpi.base.wording import for_terminal
from cpgf_mpi.cli import commands
from cpgf_mpi.cli.terminal import logging_to_terminal, say
from cpgf_mpi.parallel.launcher import launched_rank

app = App(
    name="cpgf",
    help="Density of states and Kubo conductivity of huge disordered lattices.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    help_format="plaintext",
    result_action="return_value",
)
for _order, _command in enumerate(
    [
        commands.check,
        commands.init,
        commands.inspect,
        commands.plan,
        commands.run,
        commands.show,
        commands.plot,
        commands.merge,
    ]
):
    app.command(sort_key=_order)(_command)  # type: ignore[type-var]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 when done, 2 for bad input, 75 if stopped with a checkpoint, and otherwise 1.
    """
    speaks = launched_rank() == 0
    try:
        command, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
        is_parallel = command in (commands.run, commands.check)
        if speaks or is_parallel:
            with logging_to_terminal(), for_terminal():
                command(*bound.args, **bound.kwargs)
        sys.stdout.flush()
    except (CycloptsError, CpgfError) as error:
        if speaks:
            say(str(error) if isinstance(error, StoppedEarly) else f"error: {error}")
        return error.exit_status if isinstance(error, CpgfError) else InputError.exit_status
    except KeyboardInterrupt:
        say("interrupted")
        return 1
    except BrokenPipeError:  # as in `cpgf show result.h5 | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
