"""The clean, infinite crystal: its unit cell, its hoppings, its bands, and the presets."""
