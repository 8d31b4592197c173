"""Makes one reduction of the many that a team's members want from the same rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize

from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.product import Product, ProductSums
from mvdask.stream.reduction import Combined, Partials, Reduction

# Takes one member's result out of the joint one.
Picker = Callable[[Partials], Any]


class JointPass:
    """Equal reductions are made once, products as one matrix, and Grams as one if they overlap."""

    def __init__(self, wanted: list[Reduction]) -> None:
        self._parts: list[Reduction] = []
        self._pickers: dict[str, Picker] = {}
        groups = [each.reductions if isinstance(each, Combined) else (each,) for each in wanted]
        tokens = [list(map(tokenize, group)) for group in groups]
        distinct = {
            t: r for pair in zip(tokens, groups, strict=True) for t, r in zip(*pair, strict=True)
        }
        products: dict[tuple[bool, bool], dict[str, Product]] = defaultdict(dict)
        grams = {}
        for token, each in distinct.items():
            if type(each) is Product:
                products[each.keep_series, each.is_rough][token] = each
            elif type(each) is Gram and not each.known:
                grams[token] = each
            else:
                self._pickers[token] = partial(_whole, self._add(each))
        for alike in products.values():
            self._stack(alike)
        self._unite(grams)
        self.reduction = Combined(*self._parts)
        self.pickers = [
            partial(_combined, [self._pickers[token] for token in own])
            if isinstance(each, Combined)
            else self._pickers[own[0]]
            for each, own in zip(wanted, tokens, strict=True)
        ]

    def _add(self, reduction: Reduction) -> int:
        self._parts.append(reduction)
        return len(self._parts) - 1

    def _stack(self, products: dict[str, Product]) -> None:
        everyone, first = list(products.values()), 0
        portfolios = np.concatenate([each.portfolios for each in everyone])
        means = np.concatenate([each.means for each in everyone])
        place = self._add(replace(everyone[0], portfolios=portfolios, means=means))
        for token, each in products.items():
            self._pickers[token] = partial(_rows, place, slice(first, first + len(each.means)))
            first += len(each.means)

    def _unite(self, grams: dict[str, Gram]) -> None:
        union = np.unique(np.concatenate([[], *(each.columns for each in grams.values())]))
        if len(union) ** 2 >= sum(len(each.columns) ** 2 for each in grams.values()):
            self._pickers |= {t: partial(_whole, self._add(each)) for t, each in grams.items()}
            return
        place = self._add(Gram(union.astype(int)))
        for token, each in grams.items():
            self._pickers[token] = partial(_block, place, np.searchsorted(union, each.columns))


def _whole(place: int, sums: Partials) -> Any:
    return sums.parts[place]


def _rows(place: int, rows: slice, sums: Partials) -> ProductSums:
    found: ProductSums = sums.parts[place]
    series = {first: values[rows].copy() for first, values in found.series.items()}
    return ProductSums(found.pulls[rows].copy(), found.totals[rows], series)


def _block(place: int, chosen: np.ndarray, sums: Partials) -> GramSums:
    found: GramSums = sums.parts[place]
    return GramSums(found.weight, found.mean[chosen], found.cross[np.ix_(chosen, chosen)])


def _combined(pickers: list[Picker], sums: Partials) -> Partials:
    return Partials(tuple(pick(sums) for pick in pickers))
