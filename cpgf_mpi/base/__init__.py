"""The base of every layer: tables of keys, units, errors, files, random numbers and series."""
