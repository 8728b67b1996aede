"""Wannier90's tight-binding files, as it and other programs write them."""

from cpgf_mpi.wannier90.centres import centre_warnings
from cpgf_mpi.wannier90.reader import Wannier90, read_wannier90

__all__ = ["Wannier90", "centre_warnings", "read_wannier90"]
