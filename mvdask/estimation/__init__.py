"""From a window of a panel to its universe, its means and its risk model."""
