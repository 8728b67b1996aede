"""What a CPU engine runs on."""

from dataclasses import dataclass, field

from cpgf_mpi.engines.cpu.caches import Caches, local_caches
from cpgf_mpi.engines.cpu.threads import Threads


@dataclass(frozen=True)
class Cores:
    """The threads and caches of one rank. The default is one core like this process's own."""

    threads: Threads = field(default_factory=Threads)
    caches: Caches = field(default_factory=local_caches)
