"""The public functions that solve, and their results."""
