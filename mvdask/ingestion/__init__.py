"""Vendor files to a store."""
