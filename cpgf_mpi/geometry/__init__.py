"""Where a clean sample's orbitals and bonds are, for a lattice and for a structure.

A sample is a stack of *rows*, which is what ranks share out. Every vector or mask that crosses a
layer is in *row format*: an array of shape (rows, components, columns), free of halos and padding.
"""
