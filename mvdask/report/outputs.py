"""The files that a command or a job writes from a result."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mvdask.errors import InputError
from mvdask.options.declaration import option
from mvdask.report.destinations import (
    PAGES,
    TABLES,
    PathLike,
    check_decimals,
    destination,
    resolved,
)


@dataclass(frozen=True, kw_only=True)
class Outputs:
    out: PathLike | None = option(None, "Write the weights: .csv, .parquet or .json.")
    trades: PathLike | None = option(None, "Write the trades from the previous weights.")
    decimals: int | None = option(None, "Round written weights; they keep their sum.")
    report: PathLike | None = option(None, "Write an .html report that opens offline.")

    def check(self, inputs: Iterable[PathLike] = ()) -> None:
        """Raise if a file could not be written, or would replace another or one of `inputs`."""
        check_decimals(self.decimals)
        if self.decimals is not None and self.out is None and self.trades is None:
            raise InputError("`decimals` rounds the files of `out` and `trades`: give one of them")
        taken = {resolved(path): "an input" for path in inputs}
        for name, suffixes in {"out": TABLES, "trades": TABLES, "report": PAGES}.items():
            if (path := getattr(self, name)) is None:
                continue
            if (file := destination(path, suffixes, f"`{name}`")) in taken:
                raise InputError(
                    f"`{name}` {os.fspath(path)} is also {taken[file]}: choose another name"
                )
            taken[file] = f"the file of `{name}`"

    def write(self, result: Any) -> None:
        """Write a `Portfolio`, `Frontier` or `Backtest` to each file that was asked for."""
        from mvdask.report.weights import write_trades, write_weights

        if self.trades is not None:
            write_trades(result, self.trades, self.decimals)
        if self.report is not None:
            from mvdask.report.html import write_report

            write_report(result, self.report)
        # Last, as it may replace the previous weights, which a second try would need.
        if self.out is not None:
            write_weights(result, self.out, self.decimals)
