"""Finding the axes of an array, and where its cells or stations lie."""
