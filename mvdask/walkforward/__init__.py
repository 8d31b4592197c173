"""Tests out of sample: a backtest's schedule and holdings, and the single split."""
