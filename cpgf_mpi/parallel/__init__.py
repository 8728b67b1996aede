"""Who owns which rows, and all communication. No other package imports mpi4py."""
