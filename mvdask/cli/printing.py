"""Results, on standard output."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from mvdask.cli.terminal import printable

if TYPE_CHECKING:
    from mvdask.portfolio.result import Portfolio

HOLDINGS_SHOWN = 10


def print_json(record: dict[str, Any]) -> None:
    click.echo(json.dumps(record, allow_nan=False))


def print_rows(rows: dict[str, object]) -> None:
    width = max(len(name) for name in rows)
    for name, value in rows.items():
        click.echo(f"{name:<{width}}  {printable(value)}")


def print_portfolio(portfolio: Portfolio) -> None:
    holdings = portfolio.holdings
    shown = holdings[:HOLDINGS_SHOWN]
    click.echo(f"\nLargest of {len(holdings):,} holdings")
    names = [printable(asset) for asset in shown.index]
    for name, weight in zip(names, shown, strict=True):
        click.echo(f"  {name:<{max(map(len, names))}}  {weight:7.2%}")
    click.echo()
    proof = "certified" if portfolio.certified else "not certified"
    passes = f"{portfolio.passes} pass{'' if portfolio.passes == 1 else 'es'}"
    print_rows(
        {
            "panel": f"{portfolio.assets:,} assets × {portfolio.periods:,} periods, "
            f"{portfolio.periods_per_year:,g} a year",
            "return": f"{portfolio.annual_return:.2%} a year",
            "volatility": f"{portfolio.annual_volatility:.2%} a year",
            "gap": f"{portfolio.gap:.1e} ({proof})",
            "run": f"{portfolio.method} on {portfolio.device}, {passes}, "
            f"{portfolio.seconds['total']:.2f} s",
        }
    )
