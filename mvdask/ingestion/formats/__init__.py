"""Reads each kind of input: delimited text, Parquet, workbooks, archives and arrays."""
