"""Job files and their runner."""
