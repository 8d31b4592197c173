"""Turns a fund's, an index's or a broker's list of holdings into weights."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.vocabulary import role_of
from mvdask.notices import inform, warn
from mvdask.options.table import stating
from mvdask.tables.figures import has_numbers, has_percent_sign, in_unit, is_blank, numeric
from mvdask.tables.headings import meaning, meaning_of, unit_of
from mvdask.tables.keys import refuse_repeated_rows
from mvdask.tables.labels import TOTAL_ROW, some
from mvdask.tables.names import Names
from mvdask.tables.readings import note_column, note_passed_over, unit_name
from mvdask.tables.statement import Stated

# Weights whose sum is further than this from 1 are not rounded fractions.
ROUNDED_SUM = 0.02
# Of a fund's or an index's list, so much may be missing from the panel.
MOST_UNKNOWN = 0.1
# Figures that add up to more than this are not percent, even of a leveraged book.
MOST_PERCENT = 500
_WHOLE = re.compile(r"(?i)\b(totals?|sum|portfolio|account|net assets?|nav)\b")
_COMPANY = re.compile(r"(?i)(equity|common stock|stock|aktien|.* (inc|corp|ltd|intl)\.?)")
_CURRENCY = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|CNH|HKD|SGD|SEK|DKK|KRW|TWD|INR|BRL|ZAR|MXN"
_CASH = re.compile(
    r"(?i)(?<![^\W_])(cash(?! flow| cows)|money (market|mkt|fund)|(us|u\.s\.) dollars?|sweep"
    r"|pending activity|other (net )?assets|net (other|current) assets|receivables?|payables?"
    r"|barmittel|kasse|liquidität|liquidités|efectivo|espèces|liquidità|liquidez|caixa"
    r"|likvida medel|kontanter|contanten)(?![^\W_])|现金|現金|현금"
)


def weights_of(
    frame: pd.DataFrame,
    names: Names,
    what: str,
    option: str,
    column: str | None,
    stated: Stated,
    *,
    is_invested: bool,
) -> pd.Series:
    """Shares of wealth by asset, without cash. If `is_invested`, the rest takes the cash's share.

    `column` is the one that the user chose with `option`, if any.
    """
    is_chosen, said = column is not None, []
    is_total, is_cash = _totals(frame, names), _cash(frame, names)
    is_cash &= ~is_total
    if not is_chosen and (factors := _quantity_and_price(frame)):
        column = " × ".join(factors)
        frame = frame.assign(**{column: _market_values(frame, factors, is_cash, is_total, what)})
    else:
        column, factors = column or _weight_column(frame, what, option), []
    cells = frame[column].map(_bare).astype(object)
    is_empty = cells.map(is_blank).to_numpy(bool)
    # A row of cash or of an unknown name may have no figure. An asset of the panel needs one.
    is_known = frame.index.isin(names.exact) & ~is_cash
    cells = cells.mask(is_empty & ~is_known, 0.0)
    values = numeric(cells.to_frame(), what, frame).iloc[:, 0]
    if len(faulty := values.index[~np.isfinite(values)]):
        raise InputError(f"{what} has no finite number for {some(faulty)}: give one")
    values = values.where(~(_shorts(frame) & (values > 0).to_numpy()), -values)
    # A row with no ticker that equals the others' sum is their total, whatever it is called.
    labels = _labels(frame, names)
    for row in np.flatnonzero(~is_known & ~is_cash & ~is_total):
        is_nameless = is_blank(frame.index[row] if len(frame) > 3 else labels[row])
        if is_nameless or _WHOLE.search(labels[row]):
            others = values[~is_total].sum() - values.iloc[row]
            is_total[row] = np.isclose(values.iloc[row], others, rtol=0.01)

    total = float(values[~is_total].sum())
    if stated.table.unit is None:
        is_amount = _is_amount(frame, column, total, is_chosen)
        # Counts of shares cannot be added to cash, so bare figures beside it are money.
        is_amount |= column == "0" and bool(values[is_cash].any()) and total > MOST_PERCENT
    else:
        is_amount = stated.table.unit == "amount"
    if factors or is_amount:
        is_chosen |= stated.table.unit is not None
        values = values / _wealth(frame, column, values[~is_total], what, option, is_chosen)
        said.append("as shares of their total")
        for name in factors or [column]:
            note_column(name, "value", "amount")
    else:
        unit = stated.divisor or _unit(column, values[~is_total], cells[~is_total], what, is_chosen)
        note_column(column, "value", unit_name(unit))
        if unit != 1:
            values = in_unit(values, cells, unit)
            said.append("in basis points" if unit == 10_000 else f"in {unit_name(unit)}")
    for label, is_sum in zip(labels[is_total | is_cash], is_total[is_total | is_cash], strict=True):
        note_passed_over(f"the row {label!r}, {'a total' if is_sum else 'cash'}")
    _check_totals(values, is_total & ~is_empty, is_cash, what)

    is_held = ~is_total & ~is_cash & (is_known | (values != 0).to_numpy())
    weights = _by_asset(frame[is_held], values[is_held], names, what)
    if is_cash.any():
        cash, lines = float(values[is_cash].sum()), some(labels[is_cash].unique())
        said.append(f"{cash:.2%} is cash ({lines})")
        if is_invested and abs(weights.sum() + cash - 1) <= ROUNDED_SUM < weights.sum():
            weights = weights / weights.sum()
            said[-1] += ", so the rest is scaled to 1"
    if is_invested and frame.shape[1] > 1:
        weights = _within(weights, names, what)
    if said or frame.shape[1] > 1:
        key = f"assets from {frame.index.name!r} and " if frame.index.name else ""
        source = f"{key}weights from {column!r}" if key or column != "0" else "weights as given"
        inform(f"{what}: {'; '.join([source, *said])} (`{option}`)", ("columns", what))
    return weights


def refuse_transactions(frame: pd.DataFrame, what: str) -> None:
    """Raise if the rows are purchases and sales, which are not what is held."""
    for name, cells in frame.items():
        if not re.search(r"(?i)action|trade.?type|activity|buy.?sell", str(name)):
            continue
        words = {str(cell).lower() for cell in cells}
        if words & {"buy", "bought", "b"} and words & {"sell", "sold", "s"}:
            raise InputError(
                f"{what} has purchases and sales in {name!r}: give what is held, or if a column "
                f"has that, {stating(value='COLUMN')}"
            )


def _within(weights: pd.Series, names: Names, what: str) -> pd.Series:
    """Without the few lines, such as rights and new members, that the panel does not have."""
    is_known = weights.index.isin(names.exact)
    share, total = weights[~is_known].abs().sum(), weights.sum()
    if not 0 < share <= MOST_UNKNOWN or abs(total - 1) > ROUNDED_SUM:
        return weights
    warn(
        f"{what}: {some(weights.index[~is_known])}, {share:.2%} of it, are not in the panel, so "
        "the rest is scaled to 1: check their names",
        ("unknown", what),
    )
    return weights[is_known] / weights[is_known].sum()


def _weight_column(frame: pd.DataFrame, what: str, option: str) -> str:
    if frame.shape[1] == 1:
        return frame.columns[0]
    numbers = [name for name in frame.columns if has_numbers(frame[name].map(_bare))]
    weights, amounts = (
        [name for name in meaning(frame, kind) if name in numbers or kind == "weight"]
        for kind in ("weight", "amount")
    )
    weights = [name for name in weights if not frame[name].map(is_blank).all()]
    # Each account's percentages add up to 100 by themselves.
    accounts = [name for name in meaning(frame, "lot") if re.match("(?i)acc|konto|depot", name)]
    priced = frame[~frame[amounts[0]].map(is_blank).to_numpy(bool)] if amounts else frame[:0]
    if any(len({cell for cell in priced[name] if not is_blank(cell)}) > 1 for name in accounts):
        is_whole = len(weights) == 1 and not re.search("(?i)acc", weights[0])
        weights = weights if is_whole else []
    unknown = [name for name in numbers if meaning_of(name) is None]
    found = weights or amounts or (unknown if len(numbers) == 1 else [])
    if len(found) != 1:
        raise InputError(
            f"{what}: cannot tell which column of {some(pd.Index(found or frame.columns), 12)} "
            f"has the weights or market values: name it in `{option}`, or add one"
        )
    return found[0]


def _quantity_and_price(frame: pd.DataFrame) -> list[str]:
    """These two columns, if the list has no other that could be a weight, value or multiplier."""
    numbers = [name for name in frame.columns if has_numbers(frame[name].map(_bare))]
    quantities = [name for name in numbers if meaning_of(name) == "quantity"]
    prices = [name for name in numbers if role_of(name) == "price"]
    is_unclear = any(meaning_of(name) is None for name in numbers)
    if is_unclear or meaning(frame, "weight", "amount") or not len(quantities) == len(prices) == 1:
        return []
    return quantities + prices


def _market_values(
    frame: pd.DataFrame, factors: list[str], is_cash: np.ndarray, is_total: np.ndarray, what: str
) -> np.ndarray:
    """Quantity times price. Cash may stand in either column alone, and a total is of no use."""
    cells = frame[factors].map(_bare).astype(object)
    figures = numeric(cells.mask(cells.map(is_blank).to_numpy(bool), np.nan), what, frame)
    is_lost = figures.isna().any(axis=1).to_numpy() & ~is_cash & ~is_total
    if len(lost := frame.index[is_lost & (figures.iloc[:, 0].fillna(0) != 0).to_numpy()]):
        raise InputError(f"{what} has no price for {some(lost)}: give one")
    return np.where(is_total | is_lost, np.nan, figures.prod(axis=1, min_count=1))


def _bare(cell: object) -> object:
    """Without a currency's code. A weight too small to print, such as <0.01%, is 0."""
    if not isinstance(cell, str):
        return cell
    if re.fullmatch(r"< ?0[.,]0\d* ?%?", cell):
        return "0%" if "%" in cell else "0"
    return re.sub(rf"^({_CURRENCY}) ?(?=[-(\d])|(?<=\d) ?({_CURRENCY})$", "", cell)


def _totals(frame: pd.DataFrame, names: Names) -> np.ndarray:
    labels = _labels(frame, names)
    is_total = np.array([TOTAL_ROW.fullmatch(label) is not None for label in labels], bool)
    return is_total & ~frame.index.isin(names.exact)


def _labels(frame: pd.DataFrame, names: Names) -> pd.Index:
    """Each row's name, or else its first text: cash and totals often have no ticker."""
    labels = list(frame.index)
    # What every row repeats, such as the fund's own ticker, names none of them.
    is_shared = [len(frame) > 2 and cells.nunique() == 1 for _, cells in frame.items()]
    order = np.lexsort(([meaning_of(name) != "name" for name in frame.columns], is_shared))
    for row, label in enumerate(labels):
        if label not in names.exact and is_blank(label):
            texts = [c for c in frame.iloc[row, order] if isinstance(c, str) and not is_blank(c)]
            texts = [text for text in texts if text not in names.exact]
            totals = list(filter(TOTAL_ROW.fullmatch, texts))
            totals += [text for text in texts if " " in text and _CASH.search(text)]
            labels[row] = next((t for t in totals + texts if re.search(r"[^\W\d]", t)), label)
    return pd.Index(labels, object)


def _cash(frame: pd.DataFrame, names: Names) -> np.ndarray:
    """The rows of cash and its equivalents. An asset of the panel is not one."""
    is_known = frame.index.isin(names.exact)
    is_currency = np.array([bool(re.fullmatch(f"{_CURRENCY}|CASH", n)) for n in frame.index], bool)
    # One broker marks its money funds with two stars.
    is_called = np.array([bool(_CASH.search(n) or re.match(r"\w+\*\*$", n)) for n in frame.index])
    is_described, is_share = np.zeros((2, len(frame)), bool)
    for place, name in enumerate(frame.columns):
        cells = [cell if isinstance(cell, str) else "" for cell in frame.iloc[:, place]]
        says = np.array([_CASH.search(cell) is not None for cell in cells], bool)
        # A broker's "Type" is Cash for every share that is not bought on margin.
        is_account_type = meaning_of(name) == "lot" and says[is_known & ~is_currency].any()
        if not is_account_type and meaning_of(name) != "remark" and "margin" not in _lower(cells):
            is_described |= says
        if meaning_of(name) == "quantity" and frame.shape[1] > 1:
            is_described |= is_currency & frame.iloc[:, place].map(is_blank).to_numpy(bool)
        is_share |= np.array([_COMPANY.fullmatch(cell) is not None for cell in cells], bool)
    is_cash = (is_described | is_called | is_currency) & ~is_known
    # USD and CASH are also tickers.
    return (is_cash | (is_currency & is_described)) & ~is_share


def _lower(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


def _shorts(frame: pd.DataFrame) -> np.ndarray:
    """Some brokers give a short's value with no sign, beside its side or a negative quantity."""
    is_short = np.zeros(len(frame), bool)
    for name in meaning(frame, "side", "quantity") if frame.shape[1] > 1 else ():
        pattern = r"(?i)(short|s|sell)$" if meaning_of(name) == "side" else r"[-−(] ?[\d.,]*[1-9]"
        is_short |= np.array([bool(re.match(pattern, str(cell))) for cell in frame[name]], bool)
    return is_short


def _is_amount(frame: pd.DataFrame, column: str, total: float, is_chosen: bool) -> bool:
    """Whether the column is money. A lone column that is called just "value" holds weights."""
    if abs(total) <= 1 + ROUNDED_SUM:
        return False
    if meaning_of(column) == "amount":
        return is_chosen or frame.shape[1] > 1 or column.lower() != "value"
    is_unknown = meaning_of(column) not in ("weight", "quantity") and unit_of(column) == 1
    return is_chosen and is_unknown and abs(total / 100 - 1) > ROUNDED_SUM


def _wealth(
    frame: pd.DataFrame, column: str, values: pd.Series, what: str, option: str, is_chosen: bool
) -> float:
    for name in () if is_chosen or re.search(rf"(?i)base|{_CURRENCY}|[$€£]", column) else frame:
        currencies = {str(cell) for cell in frame[name] if not is_blank(cell)}
        if re.search(r"(?i)currency|\bccy\b|währung", name) and len(currencies) > 1:
            raise InputError(
                f"{what} has several currencies in {name!r}: if {column!r} is all in one, name it "
                f"in `{option}`, and otherwise convert it"
            )
    if (total := float(values.sum())) <= 0:
        raise InputError(
            f"{what}: {column!r} adds up to {total:.6g}: add the cash, or give weights"
        )
    return total


def _unit(column: str, values: pd.Series, cells: pd.Series, what: str, is_chosen: bool) -> int:
    """What to divide by. The sum has a say, as a workbook holds 25% as 0.25 under any heading."""
    total, unit = float(values.sum()), unit_of(column)
    if meaning_of(column) == "quantity" and total > 1 + ROUNDED_SUM:
        raise InputError(f"{what}: {column!r} counts shares: give weights or market values")
    if has_percent_sign(cells).any():
        return unit
    if unit == 1:
        is_weight = is_chosen or meaning_of(column) == "weight"
        return 100 if is_weight and abs(total / 100 - 1) <= ROUNDED_SUM else 1
    if total > 1 + ROUNDED_SUM or values.abs().max() > 1 + ROUNDED_SUM:
        return unit
    if values.any() and abs(total - 1) > ROUNDED_SUM:
        warn(
            f"{what}: {column!r} adds up to only {total:.6g}, so it is read as fractions, despite "
            f"its heading: for percent, give {stating(unit='percent')}",
            ("fractions", what),
        )
    return 1


def _check_totals(values: pd.Series, is_total: np.ndarray, is_cash: np.ndarray, what: str) -> None:
    """A stated total that the rows do not reach means that some are lost."""
    stated, rows = values[is_total], values[~is_total]
    sums = np.array([rows.sum(), values[~is_total & ~is_cash].sum()])
    claims = np.append(stated, stated.sum())
    if len(stated) and not np.isclose(claims[:, None], sums, rtol=0.01).any():
        warn(
            f"{what} has a total of {stated.iloc[-1]:.2%}, but its rows add up to {sums[0]:.2%}: "
            "check that none is missing",
            ("total", what),
        )


def _by_asset(frame: pd.DataFrame, values: pd.Series, names: Names, what: str) -> pd.Series:
    """Add up an asset's lots and accounts. Any other repeated name is an error."""
    values = values.set_axis(_labels(frame, names))
    if values.index.is_unique:
        return values
    repeated = frame[values.index.duplicated(keep=False)].astype(str)
    repeated = repeated.set_axis(_labels(repeated, names)).rename_axis(None)

    def differ(*meanings: str) -> pd.Series:
        columns = repeated[meaning(repeated, *meanings)]
        return (columns.groupby(level=0).nunique() > 1).any(axis=1)

    is_split = differ("lot", "side") & ~differ("name")
    refuse_repeated_rows(repeated[~is_split[repeated.index].to_numpy(bool)], what)
    inform(f"{what}: the lots and accounts of {some(is_split.index)} are added up", ("lots", what))
    return values.groupby(level=0, sort=False).sum()
