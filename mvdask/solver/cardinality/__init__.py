"""Limits on holdings, which are not convex: a search for weights, and a bound on the best."""
