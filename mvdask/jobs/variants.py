"""Turns a section with `sweep` or `accounts` into a section for each setting and account."""

from __future__ import annotations

import itertools
import json
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mvdask.jobs.accounts import Account, read_accounts
from mvdask.jobs.sections import Section
from mvdask.jobs.step import digest

# The weights are published last, so that whoever waits for them finds the other files too.
OUTPUTS = ("report", "trades", "out")
MOST_VARIANTS = 10_000
_OF_THE_WHOLE = ("name", "sweep", "accounts", "comparison")
_MOST_NAME_BYTES = 80
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s\"]*")


@dataclass(frozen=True, eq=False)
class Variant:
    """One setting of a sweep, one account, or one of each."""

    label: str
    section: Section
    # What sets it apart, as the first columns of the comparison.
    columns: dict[str, Any]
    account: Account | None


def variants_of(section: Section, storage_options: Mapping[str, Any]) -> list[Variant]:
    accounts: dict[str, Account | None] = {"": None}
    if "accounts" in section.values:
        accounts = dict(read_accounts(section, storage_options).items())
    settings = _settings(section, len(accounts)) if "sweep" in section.values else {"": {}}
    common = {key: value for key, value in section.values.items() if key not in _OF_THE_WHOLE}
    files = {"account": file_names(accounts), "setting": file_names(settings)}
    found = []
    for name, setting in itertools.product(accounts, settings):
        parts = {key: text for key, text in (("account", name), ("setting", setting)) if text}
        values = common | settings[setting]
        for key in OUTPUTS:
            if isinstance(path := values.get(key), str):
                values[key] = _filled(path, {k: files[k][text] for k, text in parts.items()})
        label = "/".join(parts.values())
        own = Section(f"{section.place[:-1]}/{label}]", values, section.folder)
        columns = {"account": name} if name else {}
        columns |= {key: _shown(value) for key, value in settings[setting].items()}
        found.append(Variant(label, own, columns, accounts[name]))
    return found


def _settings(section: Section, accounts: int) -> dict[str, dict[str, Any]]:
    """Each combination of the swept values, by its label."""
    sweep = section.values["sweep"]
    if not (isinstance(sweep, dict) and sweep):
        raise section.error("sweep must be a table of lists: write sweep.max_weight = [0.05, 0.1]")
    for key, values in sweep.items():
        if key in (*OUTPUTS, *_OF_THE_WHOLE):
            raise section.error(f"{key} cannot be swept: move it out of sweep")
        if not (isinstance(values, list) and values):
            raise section.error(f"in sweep, {key} must be a list: give each key its values")
        if key in section.values:
            raise section.error(f"{key} is given both in sweep and outside it: keep one")
    if (count := accounts * math.prod(map(len, sweep.values()))) > MOST_VARIANTS:
        raise section.error(
            f"sweep asks for {count:,} solves, past the limit of {MOST_VARIANTS:,}: list fewer"
        )
    settings = {}
    for values in itertools.product(*sweep.values()):
        setting = dict(zip(sweep, values, strict=True))
        label = ",".join(f"{key}={_shown(value)}" for key, value in setting.items())
        if label in settings:
            raise section.error(f"sweep has {label} twice: keep one")
        settings[label] = setting
    return settings


def _shown(value: Any) -> Any:
    """A number as it is, and any other value as text, without a URL's password or query."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    is_plain = not isinstance(value, bool | list | dict)
    text = str(value) if is_plain else json.dumps(value, default=str, ensure_ascii=False)
    return _URL_SECRETS.sub("", text) if "://" in text else text


def file_names(labels: Iterable[str]) -> dict[str, str]:
    """For each label, a name that is one part of a path, and its own on any file system.

    A label that had to be changed, or that differs from another only in case, gains its hash.
    """
    names = {}
    for label in labels:
        name = re.sub(r"[^\w.,=+-]+", "_", unicodedata.normalize("NFC", label))
        name = name.encode()[:_MOST_NAME_BYTES].decode(errors="ignore").strip(".").lstrip("-")
        names[label] = f"_{name}" if _DEVICE.match(name) else name
    hashed = {label: f"{name}~{digest(label)[:10]}" for label, name in names.items()}
    uses = Counter(name.casefold() for label, name in names.items() if name == label)
    return {
        label: name if name == label and uses[name.casefold()] == 1 else hashed[label]
        for label, name in names.items()
    }


def _filled(path: str, names: Mapping[str, str]) -> str:
    """The path with each name in its place, or if it has none, before the suffix."""
    for key, name in names.items():
        path, count = re.subn(rf"(?<!\$)\{{{key}\}}", name, path)
        if not count:
            stem, suffix = os.path.splitext(path)
            path = f"{stem}-{name}{suffix}"
    return path
