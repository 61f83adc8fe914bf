"""Arithmetic on the pattern, behind one interface, with its autograd functions."""
