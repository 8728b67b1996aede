"""The warnings that a model may not be what was meant, or is too small for its broadening."""
