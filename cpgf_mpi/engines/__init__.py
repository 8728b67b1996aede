"""Compute code: it applies H to vectors on one strip, in place, and never communicates."""
