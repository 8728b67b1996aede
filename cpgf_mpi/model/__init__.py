"""What is simulated: lattices, disorder, and the random numbers that make a sample of them.

A lattice is a stack of *rows*, which is what ranks share out. Every vector or mask that crosses a
layer is in *row format*: an array of shape (rows, components, columns), free of halos and padding.
"""
