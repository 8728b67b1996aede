"""Waves that enter a sample from a lead, by the damped recursion.

The engines step the closed sample as they always do, many steps at a time. The group's root steps
the leads together with a *collar*, the sample's orbitals near the contacts. After each pass it
replaces the inner half of the collar, which is all that the leads can have reached.
"""
