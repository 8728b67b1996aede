"""Structural defects: patterns that remove and add sites, and set hoppings."""
