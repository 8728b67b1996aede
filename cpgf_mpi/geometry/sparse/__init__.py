"""The geometry of a structure: any sparse Hamiltonian, with a position for each orbital.

`given` checks the user's arrays, `site_groups` and `rows` put each orbital in a slot of row format,
and `building` makes a `Cell` of them. `tiling` repeats a cell, and `geometry` adds its bonds.
"""
