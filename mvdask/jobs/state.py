"""A job's files in its records folder: the lock, what is finished, and each run's record."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict
from datetime import datetime
from typing import Any

from mvdask.documents import parse_json
from mvdask.errors import InputError
from mvdask.jobs.job import Job
from mvdask.jobs.step import FinishedStep, JobStep, digest
from mvdask.panel.folders import writing
from mvdask.panel.location import Location
from mvdask.panel.lock import sole_writer

# Of a run's record.
FORMAT_VERSION = 1
# A state is of version 2 if a step's memo has a `position`, and otherwise of version 1.
STATE_VERSION = 2


class JobState:
    def __init__(self, job: Job) -> None:
        self._job, self._folder = job, job.records
        self._file_name = f".{job.name}.state.json"
        self.done: dict[str, FinishedStep] = {}

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Lock the job. Its state and its outputs are then written under its lease."""
        # A local lock lies hidden beside this path, and a remote one inside it.
        name = self._job.name if self._folder.is_local else f".{self._job.name}"
        location = Location(f"{self._folder.url}/{name}", self._folder.storage_options)
        location.name = f"the results of job {self._job.name}"
        with sole_writer(location):
            self._job.context.lease = location.lease
            try:
                yield
            finally:
                self._job.context.lease = None

    def load(self) -> None:
        place = f"{self._folder.name}/{self._file_name}"
        try:
            state = parse_json(self._folder.read(self._file_name))
            if state["format_version"] > STATE_VERSION:
                raise InputError(f"{place} was written by a later version: upgrade mvdask")
            self.done = {name: FinishedStep(**entry) for name, entry in state["steps"].items()}
        except FileNotFoundError:
            self.done = {}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{place} is damaged: restore it, or remove it to run every step again"
            ) from None

    def is_finished(self, step: JobStep, inputs: dict[str, Any]) -> bool:
        done = self.done.get(step.name)
        return bool(done and done.digest == _digest(step, inputs) and step.outputs_intact(done))

    def finish(self, step: JobStep, inputs: dict[str, Any], done: FinishedStep) -> None:
        done.digest = _digest(step, inputs)
        self.done[step.name] = done
        steps = {name: asdict(entry) for name, entry in self.done.items()}
        folder = copy(self._folder)
        folder.lease = self._job.context.lease
        version = STATE_VERSION if any("position" in e.memo for e in self.done.values()) else 1
        _write(folder, self._file_name, {"format_version": version, "steps": steps})

    def record(self, started: datetime, record: dict[str, Any]) -> str:
        """Write a run's record, and return its path."""
        key = f"{self._job.name}-{started:%Y-%m-%dT%H%M%S}.{started.microsecond // 1000:03}Z.json"
        # No other run has this name, so a run that lost its lease may still say so.
        _write(self._folder, key, record, indent=1)
        return f"{self._folder.name}/{key}"


def _write(folder: Location, key: str, content: dict[str, Any], indent: int | None = None) -> None:
    with writing(folder):
        folder.write(key, json.dumps(content, indent=indent, default=str).encode())


def _digest(step: JobStep, inputs: dict[str, Any]) -> str:
    # Hash the keys as written: option objects gain fields, which would make old steps look new.
    return digest([step.section.expanded(dict(step.section.values)), inputs])
