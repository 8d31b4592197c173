"""What every run checks about its windows and its answers, and warns of."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.allocators.interface import Solution
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.universe import HALTED_IN_MODEL, NOT_ESTIMATED, OUTSIDE, YOUNG, Universe
from mvdask.formatting import counted
from mvdask.notices import inform, warn
from mvdask.options.settings import BacktestSettings, Settings
from mvdask.options.table import stating
from mvdask.panel.calendar import label_text
from mvdask.panel.source import Source
from mvdask.pipeline.optimism import Optimism
from mvdask.pipeline.short_histories import warn_of_short_histories
from mvdask.stream.large_moves import NO_MOVES
from mvdask.stream.move_warning import warn_of_suspect_prices
from mvdask.stream.suspects import MovedPanel
from mvdask.tables.labels import some

# A model and a panel whose variances differ by more than this factor disagree on what a year is.
MOST_RATIO = 10
# A panel whose variances are this many times a model's shows that the model is not annual.
MOST_SHORTFALL = 7


class Checks:
    """Is shown each window and each solution. Leaving its `with` gives the warnings on them all."""

    def __init__(
        self,
        settings: Settings,
        assets: pd.Index,
        times: pd.Index | None,
        first_row: int,
        panel: Source | None = None,
    ) -> None:
        self._assets, self._times, self._first_row = assets, times, first_row
        self._origin = (panel.listed, panel.is_total) if panel else (None, False)
        self._is_walk, self._optimism = isinstance(settings, BacktestSettings), Optimism(settings)
        # What tells suspect prices, as in `WindowStatistics`, and each asset's largest weight.
        self.moves, self._deviations = NO_MOVES, np.full(len(assets), np.nan)
        self._largest = np.zeros(len(assets))
        # For each window, how many assets the data rules excluded, and among how many.
        self._exclusions: list[tuple[int, int]] = []
        # The highest true risk where a compressed model met a target, and that target.
        self._overshoot = 0.0, 0.0

    def __enter__(self) -> Checks:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        # Also after a refusal, which a wrong price may have caused.
        if self._times is not None:
            panel = MovedPanel(self._times, self._first_row, self._assets, *self._origin)
            warn_of_suspect_prices(self.moves, self._deviations, panel, self._largest)
        if error is not None:
            return
        if self._is_walk:
            least, most = min(self._exclusions)[0], max(self._exclusions)[0]
            among = max(among for _, among in self._exclusions)
            summary = f"the windows excluded from {least:,} to {most:,} of {among:,} assets"
            self._tell_exclusions(summary, "lower `min_coverage`, or shorten `window`")
        if self._overshoot[0]:
            warn(
                "the true risk is {:.2%}, above the target of {:.2%} that the compressed model "
                'met: use `method="exact"`'.format(*self._overshoot)
            )
        self._optimism.warn()

    def of_window(self, window: WindowStatistics, settings: Settings, held: np.ndarray) -> None:
        """Check a window before it is solved, with these weights `held` at its start."""
        universe = window.universe
        self._note(window, held)
        _warn_of_supplied_model(window, settings)
        if settings.estimates.supplied:
            _warn_of_unmodelled(universe, self._assets[held != 0])
        if self._is_walk:
            return  # Its exclusions are told at its end, and its ledger follows the halts.
        self._count_exclusions(universe.excluded)
        self._tell_exclusions(universe.summary, universe.cure)
        _warn_of_frozen(universe, held)
        if window.bars and window.risk.factors:
            inform(f"the risk model has {counted(len(window.risk.factors.names), 'factor')}")

    def of_holdings(self, window: WindowStatistics, settings: Settings, held: np.ndarray) -> None:
        """Check a window on which these weights are only measured."""
        self._note(window, held)
        _warn_of_supplied_model(window, settings)

    def of_solution(self, solution: Solution) -> None:
        """Check what was found for a window."""
        aligned, window, request, answer = solution
        weights = window.universe.widened(np.stack([point.x for point in answer.points]))
        self._note(window, np.abs(weights).max(axis=0))
        if self._is_walk:
            _warn_of_supplied_model(window, aligned.settings)
            self._count_exclusions(window.universe.excluded_given(weights[0]))
        warn_of_short_histories(window, aligned.settings, np.abs(weights).max(axis=0))
        self._optimism.note(window, request.mandate, answer)
        true, solved = answer.points[0], (answer.modelled or answer.points)[0]
        if (target := aligned.settings.objective.target_volatility) is None:
            return
        year = window.periods_per_year * aligned.risk_scale**2
        risk, needed = ((year * p.at.variance) ** 0.5 for p in (true, solved))
        if needed**2 < 0.999 * target**2:
            below = "the risk stays below its target"
            inform(f"{below}: the highest return needs only {needed:.2%}", below)
        if answer.modelled and risk**2 > 1.001 * target**2:
            self._overshoot = max(self._overshoot, (risk, target))

    def _note(self, window: WindowStatistics, weights: np.ndarray) -> None:
        self.moves += window.moves
        self._largest = np.maximum(self._largest, np.abs(weights))
        # A halted asset's deviation is too low, so its earlier one stands if there is one.
        is_kept = np.isnan(window.deviations) | window.universe.is_halted & (self._deviations > 0)
        self._deviations = np.where(is_kept, self._deviations, window.deviations)

    def _count_exclusions(self, excluded: dict[object, str]) -> None:
        outside = list(excluded.values()).count(OUTSIDE)
        self._exclusions.append((len(excluded) - outside, len(self._assets) - outside))

    def _tell_exclusions(self, summary: str, cure: str) -> None:
        if all(2 * count > among for count, among in self._exclusions):
            warn(f"{summary}: to keep them, {cure}")
        elif max(self._exclusions)[0]:
            inform(summary)


def _warn_of_frozen(universe: Universe, held: np.ndarray) -> None:
    if universe.frozen:
        weights = pd.Series(held[universe.columns], universe.assets)[universe.is_frozen].abs()
        names = some(weights.sort_values(ascending=False, kind="stable").index, most=10)
        reasons = ", or ".join(sorted(set(universe.frozen.values())))
        cure = "build the model with a higher" if reasons == HALTED_IN_MODEL else "raise"
        warn(
            f"{names} cannot be traded ({reasons}), so {weights.sum():.2%} of wealth stays as it "
            f"is held: to trade at the last price, {cure} `max_stale`"
        )


def _warn_of_unmodelled(universe: Universe, held: pd.Index) -> None:
    if sold := [name for name in held if universe.excluded.get(name) == NOT_ESTIMATED]:
        warn(
            f"the risk model had too few returns of {some(pd.Index(sold))} to estimate, so the "
            "holding is sold: to keep it, give the model figures for it",
            "unmodelled",
        )
    if sold := [name for name in held if universe.excluded.get(name) == YOUNG]:
        warn(
            f"the risk model has a short history of {some(pd.Index(sold))}, so the holding is "
            "sold: to keep it, build the model with a lower `min_coverage`"
        )


def _warn_of_supplied_model(window: WindowStatistics, settings: Settings) -> None:
    """Warn if the user's own model knows later bars than the window, or has another year."""
    if not (model := settings.estimates.supplied) or not window.bars:
        return
    if isinstance(last := window.times[-1], pd.Timestamp):
        end = model.end.tz_convert(last.tz) if model.end and model.end.tz and last.tz else model.end
        if end and end.date() > last.date():
            warn(
                f"the risk model knows the bars up to {label_text(end)}, so weights for "
                f"{label_text(last)} look ahead: build it with an earlier `end`, or use "
                '`risk_model="factor"`',
                "model looks ahead",
            )
        _warn_of_short_period(window)
        return
    is_guessed = settings.periods_per_year is None and settings.estimates.uses_sample_means
    modelled, measured = np.median(window.risk.variances), np.median(window.bars.variances)
    if is_guessed and modelled > MOST_RATIO * measured:
        warn(
            "the risk model is annual, and the panel has no dates, so each bar counts as a year: "
            "set `periods_per_year`"
        )


def _warn_of_short_period(window: WindowStatistics) -> None:
    """A month's or a week's variances look sound by themselves, but not beside the panel's."""
    if not window.bars or (window.times[-1] - window.times[0]).days < 180:
        return
    modelled, measured = np.median(window.risk.variances), np.median(window.bars.variances)
    if measured > MOST_SHORTFALL * modelled > 0:
        warn(
            f"the panel's variances are {measured / modelled:,.0f} times the risk model's, which "
            f"are read as a year's: if they are not, give its tables as {stating(per='month')}",
            "model's units",
        )
