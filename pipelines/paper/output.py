"""Writes each table as CSV and Markdown, and each figure as PNG."""

import re
from contextlib import contextmanager

import click
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

STYLE = {
    "axes.prop_cycle": matplotlib.cycler(color=["#1f5fa8", "#d9730d", "#1e8a6e", "#8b4fa8"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e9ee",
    "font.size": 9,
    "legend.frameon": False,
}
REFERENCE_LINE = {"color": "#6b7480", "linestyle": ":", "linewidth": 1.2}


def percent(share):
    return f"{share:.1e}" if 0 < abs(share) < 5e-5 else f"{share:,.2%}"


class Output:
    def __init__(self, folder, page=None):
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._page = folder, page

    def data(self, name, table):
        table.to_csv(self._folder / f"{name}.csv", index=False)

    def table(self, name, table, columns):
        """`columns` maps each column shown to its heading, and a format or a function."""
        self.data(name, table[list(columns)])
        rows = [[heading for heading, _ in columns.values()]]
        rows.append(["---:" if form else "---" for _, form in columns.values()])
        for record in table.to_dict("records"):
            rows.append([_cell(record[key], form) for key, (_, form) in columns.items()])
        text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        (self._folder / f"{name}.md").write_text(text, encoding="utf-8")
        click.echo(f"\n{name}\n\n{text}")
        if self._page:
            start, end = f"<!-- table: {name} -->\n", "<!-- end -->"
            page = self._page.read_text(encoding="utf-8")
            page = re.sub(f"{start}.*?{end}", lambda _: f"{start}\n{text}\n{end}", page, flags=re.S)
            self._page.write_text(page, encoding="utf-8")

    @contextmanager
    def figure(self, name, panels):
        with matplotlib.rc_context(STYLE):
            figure = Figure(figsize=(4.4 * panels, 3.2), layout="constrained")
            yield figure.subplots(1, panels)
            figure.savefig(self._folder / f"paper-{name}.png", dpi=100)


def _cell(value, form):
    if pd.isna(value):
        return ""
    return form(value) if callable(form) else format(value, form)
