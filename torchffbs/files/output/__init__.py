"""Results, their files and their figures."""
