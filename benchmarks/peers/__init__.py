"""Other programs, run on the same problems."""
