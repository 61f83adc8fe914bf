"""Telling which values count, and what kind they are."""
