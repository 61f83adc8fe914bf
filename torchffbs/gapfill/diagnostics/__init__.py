"""The numbers that the figure of a fitted model shows: the terms of its mean, and its correlations."""
