"""The arithmetic in C++, for CPUs. Python prepares and checks all that the code in `cpp` gets."""
