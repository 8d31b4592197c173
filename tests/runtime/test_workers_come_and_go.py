import math
from functools import partial
from unittest import mock

import pytest
from dask.utils import key_split
from distributed import Client, get_task_stream

import mvdask
from mvdask.methods.exact import screen
from mvdask.methods.exact.route_costs import RouteCosts
from mvdask.runtime import faults, progress
from mvdask.runtime.runner import Runner
from tests.runtime.processes import assert_least_variance, die, die_once, in_stage, until


@pytest.fixture(autouse=True)
def by_the_gram(monkeypatch):
    """So that the stages below are the ones that run."""
    monkeypatch.setattr(RouteCosts, "products", lambda self, free: math.inf)
    monkeypatch.setattr(screen, "CORRECTED_SPARE", screen.FIRST_SPARE)


def where_tasks_ran(client, run):
    """For each name of a task, its workers in order of submission."""
    with get_task_stream(client) as stream:
        result = run()
    places = {}
    for task in sorted(stream.data, key=lambda task: task["key"][1]):
        places.setdefault(key_split(task["key"]), []).append(task["worker"])
    return result, places


def test_lanes_spread_and_their_sum_meets_the_solver(pair, market_store):
    solver = Runner().solver.address
    _, places = where_tasks_ran(pair, lambda: mvdask.optimize(market_store))
    for name in ("sketch", "gram", "certify"):
        assert set(places[name][:2]) == set(pair.nthreads())
    for name in ("sketch-merge", "gram-merge", "screen", "solve"):
        assert set(places[name]) == {solver}


@pytest.mark.parametrize("stage", ["sketch", "screen", "gram", "solve", "certify"])
def test_a_killed_worker_does_not_change_the_answer(pair, market_store, market, tmp_path, stage):
    pair.run(in_stage, stage, partial(die_once, tmp_path / "killed"))
    best = mvdask.optimize(market_store)
    assert len(pair.nthreads()) == 1
    assert best.certified
    assert_least_variance(best.weights, market)


def test_a_worker_killed_during_the_products_changes_nothing(
    pair, market_store, market, tmp_path, monkeypatch
):
    monkeypatch.setattr(RouteCosts, "gram", lambda *_: math.inf)
    stages = []

    def arm_after_three_products(event):
        stages.extend([event["stage"]] if event["kind"] == "begin" else [])
        if event["kind"] == "end" and stages[-1] == "certify" and stages.count("certify") == 3:
            pair.run(in_stage, "certify", partial(die_once, tmp_path / "killed"))

    with progress.listening(arm_after_three_products):
        best = mvdask.optimize(market_store)
    assert len(pair.nthreads()) == 1 and "gram" not in stages and best.certified
    assert_least_variance(best.weights, market)


@pytest.mark.parametrize("stage", ["sketch", "solve"])
def test_a_frame_that_a_killed_worker_held_is_sent_again(pair, market, tmp_path, stage):
    pair.run(in_stage, stage, partial(die_once, tmp_path / "killed"))
    best = mvdask.optimize(market.to_numpy())
    assert len(pair.nthreads()) == 1
    assert_least_variance(best.weights.set_axis(market.columns), market)


def test_a_killed_worker_takes_its_share_of_a_held_panel(pair, market_store, market, tmp_path):
    pair.run(in_stage, "solve", partial(die_once, tmp_path / "killed"))
    with mock.patch("mvdask.methods.full.SMALL_FACTOR_BYTES", 0):
        best = mvdask.optimize(market_store, method="full")
    assert len(pair.nthreads()) == 1
    assert best.passes > 10
    assert_least_variance(best.weights, market)


def test_a_worker_added_mid_run_joins_the_next_pass(pair, processes, market_store, market):
    pair.retire_workers(list(pair.nthreads())[:1])
    added = []

    def add_after_the_first_pass(event):
        if event["kind"] == "end" and not added:
            added.append(processes.worker(pair))

    with progress.listening(add_after_the_first_pass):
        best, places = where_tasks_ran(pair, lambda: mvdask.optimize(market_store))
    assert added[0] not in places["sketch"]
    assert added[0] in places["gram"]
    assert added[0] in places["certify"]
    assert_least_variance(best.weights, market)


def test_a_task_that_kills_every_worker_is_named(processes, market_store):
    with Client(processes.scheduler(allowed_failures=0)[0]) as client:
        processes.worker(client)
        client.run(in_stage, "sketch", die)
        with pytest.raises(
            mvdask.MvdaskError, match=r"died running one sketch task.*`memory_limit`"
        ):
            mvdask.optimize(market_store)


def test_losing_every_worker_ends_the_run(pair, market_store, monkeypatch):
    monkeypatch.setattr(faults, "WAIT_FOR_WORKERS_SECONDS", 0.3)
    monkeypatch.setattr(faults, "SECONDS_BETWEEN_LOOKS", 0.05)
    pair.run(in_stage, "sketch", die)
    with pytest.raises(mvdask.MvdaskError, match="has had no workers"):
        mvdask.optimize(market_store)
    until(lambda: not pair.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
