"""Turns vendors' files into a panel of returns.

There are two ways in: `ingest.ingest` writes a store, and `inputs.open_source` opens a panel for
one run. Under them, `discovery` finds files, `formats` reads them, `parsing` interprets their
tables as `Bars`, and `pipeline` turns bars into returns.
"""
