"""Readers of gridded files."""
