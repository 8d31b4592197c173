"""Finds the files that a source names, and reads assets and dates from their paths."""
