"""Constants of nature, in the program's units."""

HBAR = 0.6582119569509066
"""In eV fs."""
BOLTZMANN = 8.617333262e-5
"""In eV/K."""
CHARGE = 1.602176634e-19
"""In C."""
CONDUCTANCE = 3.874045864931824e-5
"""e²/h, in S."""
