"""Turning the records of samples into labelled values, with their errors and warnings.

Nothing here knows which quantity it is working on.
"""
