"""Skips for what a machine may lack. CI lacks nothing, so there they are failures."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def require(condition, reason):
    if condition:
        return
    if os.environ.get("CI"):
        pytest.fail(f"CI must run this test, but it {reason}")
    pytest.skip(reason)


def shared_data():
    folder = ROOT.parent / "shared" / "data"
    require(folder.is_dir(), "needs the data in ../shared/data")
    return folder
