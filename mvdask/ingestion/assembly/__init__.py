"""Applies the data rules, turns prices into returns, and writes or extends a store."""
