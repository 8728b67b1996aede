"""Which engine runs a model."""

from cpgf_mpi.engines.honeycomb import HoneycombEngine
from cpgf_mpi.engines.stencil import StencilEngine
from cpgf_mpi.model.system import System


def engine_for(system: System) -> type[HoneycombEngine | StencilEngine]:
    """The fastest engine that can hold this system."""
    return HoneycombEngine if system.is_chiral else StencilEngine
