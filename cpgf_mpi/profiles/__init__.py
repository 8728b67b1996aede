"""Formulas of position, and rigorous bounds on their values by interval arithmetic."""
