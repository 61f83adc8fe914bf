"""Inference for a given model: filter, smoother and sampler."""
