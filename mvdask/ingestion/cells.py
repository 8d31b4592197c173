"""Names in CSV cells: a spreadsheet shows them without running them, and they read back whole."""

from __future__ import annotations

import re

# Apostrophes that the name already has count as lead-in, so that adding one can be undone.
_FORMULA = re.compile(r"['\s]*[=+\-@\t\r\n]")


def to_cell(name: object) -> str:
    text = str(name)
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell
