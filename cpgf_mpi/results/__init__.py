"""Samples, the curves with error bars that they give, their files and their plots."""
