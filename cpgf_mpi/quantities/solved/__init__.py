"""The quantities that a solver iterates for: eigenstates, local densities and mean fields."""
