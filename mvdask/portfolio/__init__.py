"""The verbs: the only layer that joins passes over a panel to the solver."""
