"""The flags of `Objective`, `Constraints` and `Estimates`."""

from __future__ import annotations

from dataclasses import fields
from functools import wraps
from typing import Any

import click

from mvdask.cli.options import Command, together


def _number_or_text(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _number(flag: str, text: str) -> Any:
    return click.option(flag, type=float, help=text)


def _file(flag: str, text: str) -> Any:
    return click.option(flag, metavar="FILE", help=text)


def _either(flag: str, placeholder: str, text: str) -> Any:
    return click.option(flag, metavar=placeholder, callback=_number_or_text, help=text)


objective_options = together(
    _number("--target-volatility", "The highest return with at most this volatility a year."),
    _number("--risk-aversion", "The highest return less this times the variance."),
    click.option("--max-sharpe", is_flag=True, help="The highest Sharpe ratio."),
)


def mandate_options(command: Command) -> Command:
    """The command receives `objective`, `constraints` and `estimates`.

    It takes in `objective_options` too, where they are listed above it.
    """

    @together(
        _number("--risk-free-rate", "A year's rate, for Sharpe ratios.  [default: 0]"),
        _file("--benchmark", "Weights (asset,weight): risk is then the tracking error."),
        _file("--bounds", "Bounds of single assets (asset,min,max)."),
        _file("--groups", "Each asset's groups (asset,sector,...)."),
        _file("--group-limits", "Limits on groups' weights (group,min,max)."),
        _number("--max-group-weight", "The cap of every group that has no other."),
        _file("--linear", "Linear limits, a row each (name,min,max,ASSET,ASSET,...)."),
        _number("--max-gross", "The limit on longs plus shorts: 1.6 for 130/30."),
        _file("--previous-weights", "What is held now (asset,weight)."),
        _number("--max-turnover", "The limit on buys plus sells, as a share of wealth."),
        _either(
            "--trading-cost", "RATE|FILE", "The share of a trade that is lost: 0.001 is 10 bp."
        ),
        _number("--holding-years", "Spread costs over this long.  [default: 1, or --every]"),
        _file("--expected-returns", "A year's return (asset,return), in place of the means."),
        _either("--half-life", "SPAN", "Halve the weight of older bars: 500 (bars), 60d, 6mo."),
        _either("--shrinkage", "SHARE|ledoit-wolf", "Shrink the covariance towards a diagonal."),
    )
    @wraps(command)
    def wrapped(**arguments: Any) -> Any:
        from mvdask.options.mandate import Constraints, Estimates, Objective

        for kind in (Objective, Constraints, Estimates):
            given = {each.name: arguments.pop(each.name, None) for each in fields(kind)}
            stated = {name: value for name, value in given.items() if value is not None}
            arguments[kind.__name__.lower()] = kind(**stated)
        return command(**arguments)

    return wrapped
