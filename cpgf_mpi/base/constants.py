"""Constants of nature, in the program's units."""

HBAR = 0.6582119569509066
"""ħ, in eV fs."""
BOLTZMANN = 8.617333262e-5
"""Boltzmann's constant, in eV/K."""
CHARGE = 1.602176634e-19
"""The elementary charge, in C."""
CONDUCTANCE = 3.874045864931824e-5
"""e²/h, in S."""
