"""Stored sketches: their file, and how they are built, updated and matched to a panel."""
