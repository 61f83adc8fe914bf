"""Locations: the hierarchy of knots, its block layout, and regular lattices."""
