"""Leads: their keys, their matrices, their channels, and the absorbers that end them."""
