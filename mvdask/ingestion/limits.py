"""Limits on input, far above real files, so that a damaged or hostile one is refused quickly."""

LINE_BYTES = 8 * 2**20
COLUMNS = 200_000
# Compressed data may expand this many times over, once it is past the allowance.
EXPANSION = 500
EXPANSION_ALLOWANCE = 64 * 2**20
# The table must begin within this many lines.
PREAMBLE_LINES = 1000
