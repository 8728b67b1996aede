"""The Hamiltonian: a geometry and a list of terms, with its operators, bounds and symmetries."""
