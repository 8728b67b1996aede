"""Models of other programs, read through their attributes without importing their packages."""
