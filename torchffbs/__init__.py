"""Smoothing and sampling for very large linear Gaussian space-time models."""
