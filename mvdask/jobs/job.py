"""Reads a job file and checks all of it, before any work. docs/jobs.md gives the format."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mvdask.documents import MOST_TOML_BYTES, parse_toml
from mvdask.errors import InputError
from mvdask.jobs.analysis_step import AnalysisStep
from mvdask.jobs.comparison import ComparisonStep
from mvdask.jobs.data_steps import IngestStep, SketchStep, SynthStep
from mvdask.jobs.model_step import RiskModelStep
from mvdask.jobs.secrets import Secrets
from mvdask.jobs.sections import Key, Section, keys_of
from mvdask.jobs.solve_step import VERBS, SolveStep
from mvdask.jobs.step import JobContext, JobStep, digest
from mvdask.jobs.variants import variants_of
from mvdask.jobs.wording import naming_keys
from mvdask.panel.location import Location
from mvdask.panel.store import Store
from mvdask.runtime.placement import Placement
from mvdask.runtime.runner import DEVICES

FORMAT_VERSION = 1
Writer = SolveStep | ComparisonStep | AnalysisStep
_PATH = str | os.PathLike
_SETTINGS = {
    "version": Key(int),
    "name": Key(str),
    "store": Key(_PATH),
    "records": Key(_PATH),
    "storage": Key(Mapping),
    "strict": Key(bool),
}
# These may be repeated, and need no store if they have a risk model.
_QUESTIONS = (*VERBS, "analyze")
_TABLES = ("cluster", "synth", "ingest", "sketch", "risk_model", *_QUESTIONS)


@dataclass(frozen=True, repr=False)
class Job:
    name: str
    path: str
    sha256: str
    records: Location
    placement: Placement
    context: JobContext
    steps: list[JobStep]
    secrets: Secrets
    # The [cluster] table as it was written.
    cluster: Mapping[str, Any]


def load_job(
    path: str | os.PathLike[str],
    storage_options: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
) -> Job:
    """`storage_options` add to the file's, and `scheduler` replaces its cluster."""
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_TOML_BYTES + 1)
        if len(content) > MOST_TOML_BYTES:
            raise ValueError(f"it is past the limit of {MOST_TOML_BYTES >> 20} MiB")
        document = parse_toml(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the job file {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}") from None
    secrets = Secrets(document, storage_options)
    with secrets.hidden(), naming_keys():
        return _job(os.fspath(path), digest(content), document, secrets, storage_options, scheduler)


def _job(
    path: str,
    sha256: str,
    document: dict[str, Any],
    secrets: Secrets,
    storage_options: Mapping[str, Any] | None,
    scheduler: str | None,
) -> Job:
    folder = os.path.dirname(os.path.abspath(path))
    top = Section(path, {key: {} if key in _TABLES else v for key, v in document.items()}, folder)
    if document.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise top.error(f"this mvdask reads version = {FORMAT_VERSION}: correct it, or upgrade")
    settings = top.arguments(_SETTINGS | dict.fromkeys(_TABLES, Key(Any)))
    name = settings.get("name", Path(path).stem)
    if "name" in settings and not re.fullmatch(r"\w[\w.-]*", name):
        raise top.error("name must be of letters, digits, dots and dashes, as files take it")

    def sections(key: str) -> list[tuple[str, Section]]:
        given = document.get(key, [])
        many = given if isinstance(given, list) else [given]
        if not all(isinstance(each, dict) for each in many) or (many[1:] and key not in _QUESTIONS):
            raise top.error(f"{key} must be one table: write [{key}], with its keys below")
        names = [f"{key}-{number + 1}" if number else key for number in range(len(many))]
        if key in _QUESTIONS:
            names = [str(each.get("name", n)) for n, each in zip(names, many, strict=True)]
        if many[1:] and any(each.get("carry_weights") and "name" not in each for each in many):
            raise top.error(
                f"weights are carried by their step's name: give each such [[{key}]] a name"
            )
        return [(n, Section(f"{path}, [{n}]", t, folder)) for n, t in zip(names, many, strict=True)]

    cluster = dict(sections("cluster")).get("cluster", Section(path, {}, folder))
    placement = _placement(cluster, scheduler)
    storage = {**settings.get("storage", {}), **(storage_options or {})}
    has_store, solves = "store" in settings, document.keys() & set(_QUESTIONS)
    if not has_store and (not solves or document.keys() & set(_TABLES) - {"cluster", *_QUESTIONS}):
        raise top.error("store is missing: add it")
    store = Location(settings.get("store", path), storage)
    context = JobContext(store, placement.device, has_store=has_store)
    context.strict = settings.get("strict", False)
    records = Location(settings.get("records", top.path("records")), storage)
    context.records = records, name
    steps: list[JobStep] = [SynthStep(*named, context) for named in sections("synth")]
    steps += [IngestStep(*named, context) for named in sections("ingest")]
    if has_store and not steps:
        Store.open(context.store.url, storage)
    sketch_step = next((SketchStep(*named, context) for named in sections("sketch")), None)
    models = [RiskModelStep(*named, context, sketch_step) for named in sections("risk_model")]
    solving: list[Writer] = [
        step
        for verb in VERBS
        for named in sections(verb)
        for step in _solving(*named, context, verb, sketch_step)
    ]
    solving += [AnalysisStep(*named, context, solving) for named in sections("analyze")]
    steps += [*filter(None, [sketch_step]), *models, *solving]
    if not steps:
        raise top.error("the job has no steps: add [ingest], [sketch] or [optimize]")
    uses = Counter(step.name for step in steps)
    for step in steps:
        if uses[step.name] > 1:
            raise step.section.error("another step has this name: change one")
    made = [step.arguments["out"] for step in (sketch_step, *models) if step]
    if len(set(made)) < len(made):
        raise models[0].section.error("out is the sketch's path: choose another")
    _refuse_clashes(solving, [path, store.url, *made])
    written = [path for step in solving for path in step.outputs.values()]
    written += [records.url, *made]
    for location in map(context.location, written):
        if f"{location.url}/".startswith(f"{context.store.url}/"):
            raise top.error(
                f"{location.name} is inside the store, which a rebuild removes: move it"
            )
    path = os.path.abspath(path)
    return Job(name, path, sha256, records, placement, context, steps, secrets, cluster.values)


def _solving(
    name: str, section: Section, context: JobContext, verb: str, sketch_step: SketchStep | None
) -> list[SolveStep | ComparisonStep]:
    """A section's step, or one for each of its settings and accounts and one to compare them."""
    if verb == "frontier" or not section.values.keys() & {"sweep", "accounts"}:
        if verb != "frontier" and "comparison" in section.values:
            raise section.error("comparison has nothing to compare: add sweep or accounts")
        return [SolveStep(name, section, context, verb, sketch_step)]
    variants = variants_of(section, context.storage_options)
    steps = {
        each: SolveStep(f"{name}/{each.label}", each.section, context, verb, sketch_step, each)
        for each in variants
    }
    return [*steps.values(), ComparisonStep(name, section, context, steps)]


def _placement(section: Section, scheduler: str | None) -> Placement:
    aliases = {"class": "cluster_class", "options": "cluster_options"}
    if scheduler:  # The file's own may be a variable that is not set here.
        section = replace(
            section, values={k: v for k, v in section.values.items() if k != "scheduler"}
        )
    placement = Placement(**section.arguments(keys_of(Placement), aliases))
    if placement.device not in DEVICES:
        raise section.error(f"device must be one of {', '.join(DEVICES)}")
    if scheduler:
        kept = {name: getattr(placement, name) for name in ("device", "wait_seconds")}
        placement = replace(Placement(scheduler), **kept)
    with section.locating_errors():
        placement.check()
    return placement


def _refuse_clashes(steps: list[Writer], others: list[Any]) -> None:
    taken = {Location(path).url for path in others if path}
    inputs = {Location(path).url for step in steps for path in step.input_files}
    for step in steps:
        for key, path in step.outputs.items():
            location = Location(path)
            if location.url in inputs:
                raise step.section.error(
                    f"{key} is {location.name}, which the job also reads, so that each run would "
                    "change the next: choose another path, or use carry_weights"
                )
            if location.url in taken:
                raise step.section.error(
                    f"{key} is {location.name}, which is in use: choose another"
                )
            taken.add(location.url)
