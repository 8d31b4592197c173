"""An analysis as titled tables of text, which the terminal, notebooks and the report all show."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from mvdask import formatting
from mvdask.formatting import COUNT, FIGURES, PERCENT, ROWS_SHOWN, counted, shown
from mvdask.mandate.exposures import is_weight
from mvdask.panel.calendar import label_text
from mvdask.pipeline.risk_split import largest_first
from mvdask.portfolio.book_figures import BookFigures, side_by_side

Books = Mapping[Hashable, BookFigures]

# Each column's heading and format.
_COLUMNS = FIGURES | {
    "tracking_error": ("Tracking error a year", PERCENT),
    "beta": ("Beta", "z.2f"),
    "var": ("VaR", PERCENT),
    "cvar": ("CVaR", PERCENT),
    "normal_var": ("Normal VaR", PERCENT),
    "normal_cvar": ("Normal CVaR", PERCENT),
    "borrow_cost": ("Borrow fees a year", "z.3%"),
    "broken": ("Broken limits", "z,.0f"),
    "holdings": ("Holdings", "z,.0f"),
    "contribution": ("Of volatility", PERCENT),
    "marginal_risk": ("Marginal risk", PERCENT),
    "active_weight": ("Active weight", PERCENT),
    "correlated_loss": ("With the other factors", PERCENT),
    "bars": ("Bars", COUNT),
    "weight_before": ("Weight before", PERCENT),
    "risk_before": ("Share before", PERCENT),
    "loss_before": ("Loss before", PERCENT),
    "exposure_before": ("Exposure before", "z,.3f"),
}
for _name in ("long", "short", "gross", "net", "unmeasured", "loss", "before", "after", "trade"):
    _COLUMNS[_name] = _name.capitalize(), PERCENT
_TEXTS = ("reason", "start", "end")
_HEADLINE = ["annual_volatility", "tracking_error", "beta", "var", "cvar", "gross", "net"]


class Section(NamedTuple):
    title: str
    # The units, and what else the reader needs.
    note: str
    # The headings, then the rows. Nothing is escaped.
    cells: list[list[str]]
    # A figure for each row, which a report draws as a bar.
    bars: Sequence[float] = ()


def scope(found: BookFigures) -> str:
    model = f"{found.risk_model} risk model"
    if found.risk_scale != 1:
        model += f" × {found.risk_scale:g}"
    if not found.periods:
        return f"{model}, with no panel"
    span = f"{label_text(found.start)} to {label_text(found.end)}"
    return (
        f"{model}, {counted(found.periods, 'bar')} from {span}, {found.periods_per_year:,g} a year"
    )


def verdict(books: Sequence[BookFigures]) -> str:
    if books[0].limits is None:
        return "no limits given"
    broken = sum(int(each.limits.broken.sum()) for each in books if each.limits is not None)
    return f"{counted(broken, 'limit')} broken" if broken else "within every limit"


def books_of(result: BookFigures | Books) -> list[BookFigures]:
    return list(result.values()) if isinstance(result, Mapping) else [result]


def headline(found: BookFigures) -> dict[str, str]:
    figures = found.figures.filter(items=_HEADLINE).to_dict()
    tail = f", {100 * found.var_level:g}%, {found.var_horizon}"
    return {
        _COLUMNS[name][0] + tail * name.endswith("var"): shown(value, _COLUMNS[name][1])
        for name, value in figures.items()
    }


def sections(result: BookFigures | Books) -> list[Section]:
    """The tables of one book, or those that compare many."""
    found = _of_many(result) if isinstance(result, Mapping) else _of_one(result)
    return [each for each in found if each.cells[1:]]


def _units(found: BookFigures) -> str:
    return (
        f"Shares of wealth. VaR and CVaR are losses over {found.var_horizon} at "
        f"{100 * found.var_level:g}%, in history or for normal returns."
    )


def _of_many(books: Books) -> Iterator[Section]:
    table, first = side_by_side(books), next(iter(books.values()))
    risks = [
        name for name in table if name.endswith(("return", "volatility", "error", "beta", "var"))
    ]
    yield Section("Risk", _units(first), _cells(table[risks], "Book"))
    yield Section("Positions", "Shares of wealth.", _cells(table.drop(columns=risks), "Book"))
    for title, name in (("Past periods", "stress_periods"), ("Factor shocks", "shocks")):
        if (scenarios := getattr(first, name)) is not None:
            rows = [
                [label_text(book), *(shown(loss, PERCENT) for loss in getattr(each, name).loss)]
                for book, each in books.items()
            ]
            yield Section(title, "Losses of wealth.", [["Book", *scenarios.index], *rows])
    if first.broken is not None:
        tables = {book: _limit_cells(each.broken) for book, each in books.items()}
        rows = [[label_text(book), *row] for book, cells in tables.items() for row in cells[1:]]
        yield Section("Broken limits", "", [["Book", *_limit_cells(first.broken)[0]], *rows])


def _of_one(found: BookFigures) -> Iterator[Section]:
    table = found.figures.to_frame("value") if found.comparison is None else found.comparison
    rows = [
        [_COLUMNS[str(name)][0], *(shown(value, _COLUMNS[str(name)][1]) for value in row)]
        for name, row in table.iterrows()
    ]
    yield Section("Figures", _units(found), [["", *table.columns.str.capitalize()], *rows])
    if found.broken is not None:
        yield Section("Broken limits", "", _limit_cells(found.broken))
    if found.before and found.before.broken is not None:
        yield Section("Broken before the trades", "", _limit_cells(found.before.broken))
    note = "These holdings count in the exposures and limits, and not in the risk."
    yield Section("Unmeasured", note, _cells(found.unmeasured, "Asset"))
    note = "Their risk is counted, and rests on a halted or short history."
    yield Section("Doubtful", note, _cells(found.doubtful, "Asset"))
    if found.trades is not None:
        note = f"Turnover is {found.turnover:.2%} of wealth, and costs {found.cost:.3%} of it."
        yield Section("Trades", note, _cells(found.trades, "Asset"), found.trades.trade.tolist())
    yield from _of_risk(found)
    if (days := found.worst_days) is not None:
        unit = "Date" if isinstance(days.index, pd.DatetimeIndex) else "Bar"
        table = days.to_frame()
        if found.before and found.before.daily_returns is not None:
            table.insert(0, "loss_before", -found.before.daily_returns)
        note = "Losses of wealth, had these weights been held."
        title = "Worst days" if unit == "Date" else "Worst bars"
        yield Section(title, note, _cells(table, unit), (-days).tolist())
    if found.stress_periods is not None:
        note = "Losses of wealth, if bought at the start and held. Unmeasured is the gross weight "
        note += "that had no return then."
        yield Section(
            "Past periods", note, _cells(_both(found, "stress_periods", "loss"), "Period")
        )
    if found.shocks is not None:
        note = "Losses of wealth if the other factors stand still, and if they move with the shock."
        yield Section("Factor shocks", note, _cells(_both(found, "shocks", "loss"), "Scenario"))
    if found.limits is not None:
        kept = found.limits[~found.limits.broken]
        # Totals and groups come before the many limits on single assets.
        kept = kept.sort_values(
            "kind", key=lambda kinds: kinds.map(kinds.value_counts()), kind="stable"
        )
        yield Section("Limits kept", "", _limit_cells(kept))


def _of_risk(found: BookFigures) -> Iterator[Section]:
    hidden = ["active_contribution", "marginal_active_risk"]
    note = "Shares of risk are of the variance. The next column adds up to the volatility a year."
    table = _both(found, "by_asset", "weight", "risk").drop(columns=hidden, errors="ignore")
    table = table[table.filter(like="weight").fillna(0).any(axis=1)]
    slope = " Marginal risk is that volatility's change for each unit of weight bought."
    yield Section("Risk by asset", note + slope, _cells(table, "Asset"), table.risk.tolist())
    if found.by_group is not None:
        table = _both(found, "by_group", "weight", "risk").drop(columns=hidden, errors="ignore")
        for kind, rows in table.groupby(level=0, sort=False):
            rows = rows.droplevel(0).sort_values("risk", key=abs, ascending=False, kind="stable")
            yield Section(f"Risk by {kind}", note, _cells(rows, "Group"), rows.risk.tolist())
    if found.risk_split is not None and found.factor_exposures is not None:
        note = "Shares are of the variance, so the volatilities add up in squares."
        yield Section("Factor and specific risk", note, formatting.split_table(found.risk_split))
        order = largest_first(found.factor_exposures).index
        table = _both(found, "factor_exposures", "exposure", "risk").loc[order]
        note = "An exposure is the book's return for a return of 1 in the factor."
        yield Section("Risk by factor", note, _cells(table, "Factor"), table.risk.tolist())


def _both(found: BookFigures, name: str, *columns: str) -> pd.DataFrame:
    """One of the book's tables, with these columns as they were before any trades beside them."""
    table: pd.DataFrame = getattr(found, name).copy()
    for column in columns if found.before else ():
        earlier = getattr(found.before, name)[column].reindex(table.index, fill_value=0.0)
        table.insert(list(table.columns).index(column), f"{column}_before", earlier)
    return table


def _cells(table: pd.DataFrame, corner: str) -> list[list[str]]:
    def text(name: str, value: Any) -> str:
        if name in _TEXTS:
            return "–" if pd.isna(value) else label_text(value)
        return shown(value, _COLUMNS[name][1])

    names = list(table.columns)
    rows = [
        [label_text(label), *map(text, names, row)]
        for label, row in zip(table.index, table.itertuples(index=False), strict=True)
    ]
    return [[corner, *(n.capitalize() if n in _TEXTS else _COLUMNS[n][0] for n in names)], *rows]


def _limit_cells(limits: Any) -> list[list[str]]:
    rows = [["Limit", "Value", "At least", "At most", "Excess"]]
    for kind, name, *values, is_broken in limits.itertuples(index=False):
        form = PERCENT if is_weight(kind) else "z.4g"
        form = COUNT if (kind, name) == ("total", "holdings") else form
        label = str(name) if kind == "total" else f"{kind}: {name}"
        values[-1] = values[-1] if is_broken else None
        rows.append([label, *(shown(value, form) for value in values)])
    return rows


def notebook_view(result: BookFigures | Books) -> str:
    books, parts = books_of(result), []
    for title, note, cells, _ in sections(result):
        if title == "Limits kept":
            continue
        most = len(cells) if title == "Figures" else ROWS_SHOWN + 1
        more = f" The first {ROWS_SHOWN} of {len(cells) - 1:,} rows." if cells[most:] else ""
        parts.append(f"<p><b>{escape(title)}</b> {escape(note + more)}</p>")
        parts.append(formatting.html_table(cells[:most]))
    size = counted(len(books), "book") if books[1:] else counted(len(books[0].weights), "holding")
    summary = formatting.Summary(scope(books[0]), size, verdict(books), {})
    return formatting.notebook_html("Analysis", summary, books[0].warnings, *parts)
