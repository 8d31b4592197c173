"""The `exact` method: screen with the sketch, solve a working set, and certify all assets."""
