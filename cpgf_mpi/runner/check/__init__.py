"""`cpgf check`: trials of all that a run needs from a machine."""
