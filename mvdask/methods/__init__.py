"""The ways from a risk model and a mandate to weights: exact, full, sketch and str."""
