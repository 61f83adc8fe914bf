"""The arithmetic in PyTorch: the readable form, and the path for CUDA."""
