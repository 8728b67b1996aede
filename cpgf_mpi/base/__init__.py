"""What every layer uses: tables of keys, units, errors, files, random numbers and series."""
