"""The store, windows, the calendar and the simulated market."""
