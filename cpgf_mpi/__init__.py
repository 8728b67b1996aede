"""Density of states and Kubo conductivity of huge disordered lattices. See docs/python.md.

The public names are listed in __init__.pyi. Each is imported when first used, so that importing the
package is quick and starts nothing.
"""

import lazy_loader

from cpgf_mpi._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
