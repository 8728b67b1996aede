"""Iterations on one sample. They use the public `Hamiltonian` and nothing below it."""
