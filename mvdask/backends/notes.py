"""The rows of the array in which `note_values` keeps each asset's last and largest returns.

It starts as zeros. A bar is kept as its row plus one, so that zero means none.
"""

LAST_BAR, LAST_VALUE, CHANGED_BAR = 0, 1, 2
# Then come this many rows of the large moves' bars, and as many of their values, in no order.
MOVES = 12
MOVE_BARS = 3
MOVE_VALUES = MOVE_BARS + MOVES
ROWS = MOVE_VALUES + MOVES
