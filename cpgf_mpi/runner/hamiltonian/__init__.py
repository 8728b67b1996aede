"""One Hamiltonian on the strips of some ranks, as the runner and as users drive it."""
