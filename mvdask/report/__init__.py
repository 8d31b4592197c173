"""Results as files: weights, trades and HTML reports."""
