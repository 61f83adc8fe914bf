"""What every layer shares: checks of input, random numbers, safe writing, and how PyTorch calls us."""
