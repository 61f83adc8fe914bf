"""Relating an array's axes to steps and places, and cutting it down, before any value is loaded."""
