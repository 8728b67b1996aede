"""Wannier90's tight-binding files, as it and other programs write them."""

from cpgf_mpi.wannier90.centres import centre_warnings
from cpgf_mpi.wannier90.reader import Wannier90, WannierModel, kept_axes, read_model

__all__ = ["Wannier90", "WannierModel", "centre_warnings", "kept_axes", "read_model"]
