"""Sparse algebra: covariances, evolutions, and the blocked kernels on hierarchical factors."""
