"""Limits on input, far above real files, so that a damaged or hostile one is refused quickly."""

from mvdask.errors import InputError

LINE_BYTES = 8 * 2**20
COLUMNS = 200_000
# Compressed data may expand this many times over, once it is past the allowance.
EXPANSION = 500
EXPANSION_ALLOWANCE = 64 * 2**20
# The table must begin within this many lines.
PREAMBLE_LINES = 1000


def check_expansion(label: str, packed: int, unpacked: int) -> None:
    if unpacked > max(EXPANSION_ALLOWANCE, EXPANSION * packed):
        raise InputError(
            f"{label} expands more than {EXPANSION} times over, which is the limit: "
            "if you trust it, unpack it first"
        )


def check_width(label: str, columns: int) -> None:
    if columns > COLUMNS:
        raise InputError(f"{label} has more than {COLUMNS:,} columns, which is the limit")
