"""Reads users' small tables, plain or dated, from files, dicts and pandas objects."""
