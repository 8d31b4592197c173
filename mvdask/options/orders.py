"""How weights become whole lots."""

from __future__ import annotations

from dataclasses import dataclass

from mvdask.errors import InputError
from mvdask.options.declaration import TableLike, above, option


@dataclass(kw_only=True)
class OrderOptions:
    """`optimize` takes these, and `allocate` too."""

    capital: float | None = option(
        None, "Trade this much wealth in whole lots.", above(0), metavar="AMOUNT"
    )
    prices: TableLike | None = option(None, "The prices to trade at (asset,price).")
    lot_size: float | TableLike | None = option(
        None, "Shares in a lot.  [default: 1]", metavar="SHARES|FILE"
    )
    previous_shares: TableLike | None = option(
        None, "Shares held now (asset,shares), if not as the previous weights imply."
    )

    def _check_orders(self) -> None:
        for name in ("prices", "lot_size", "previous_shares"):
            if self.capital is None and getattr(self, name) is not None:
                raise InputError(f"`{name}` is for trading whole lots: give `capital` too")
        if self.capital is not None and self.prices is None:
            raise InputError("`capital` needs `prices`, in the same currency: give them")
