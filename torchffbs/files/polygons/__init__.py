"""Reads the polygons of `mask=`, and tells which places lie within them."""
