"""Covariance as an operator: dense, factor and STR."""
