"""Sketches that last: their file, their match with a panel, and their updates."""
