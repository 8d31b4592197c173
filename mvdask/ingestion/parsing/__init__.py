"""Interprets a table: its header, the roles of its columns, and its numbers and times."""
