"""The backend for CPU cores, which picks the engine for a model."""

from dataclasses import dataclass, field

from cpgf_mpi.engines.base import Batching, Engine, Footprint, Setup, Storage
from cpgf_mpi.engines.cpu.cores import Cores
from cpgf_mpi.engines.cpu.sparse import SparseEngine
from cpgf_mpi.engines.cpu.sparse_batch import SparseBatchEngine
from cpgf_mpi.engines.cpu.stencil import StencilEngine
from cpgf_mpi.engines.cpu.threads import Threads
from cpgf_mpi.hamiltonian.system import System


def _engine_class(
    system: System, copies: int = 1
) -> type[StencilEngine] | type[SparseEngine] | type[SparseBatchEngine]:
    if not system.geometry.has_listed_bonds:
        return StencilEngine
    return SparseBatchEngine if copies > 1 else SparseEngine


@dataclass(frozen=True)
class CpuBackend:
    cores: Cores = field(default_factory=Cores)

    def with_threads(self, count: int) -> "CpuBackend":
        return CpuBackend(Cores(Threads(count), self.cores.caches))

    def halo_rows(self, system: System, steps: int) -> int:
        return _engine_class(system).halo_rows(system, steps)

    def depth(self, setup: Setup, rows: int, storage: Storage, asked: int | None) -> int:
        kind = _engine_class(setup.system, setup.copies)
        return asked or kind.fastest_depth(setup, self.cores, rows, storage.busiest)

    def batching(self, setup: Setup) -> Batching:
        return _engine_class(setup.system).batching(setup, self.cores)

    def footprint(self, setup: Setup, rows: int, storage: Storage) -> Footprint:
        return Footprint(
            _engine_class(setup.system, setup.copies).bytes_needed(setup, self.cores, rows, storage)
        )

    def engine(self, setup: Setup, strip: range, storage: Storage) -> Engine:
        return _engine_class(setup.system, setup.copies)(setup, self.cores, strip, storage)
