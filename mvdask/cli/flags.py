"""Builds flags from the options' declarations, and holds the flags that commands share."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, Field
from functools import wraps
from typing import Any

import click

from mvdask.cli.native_output import discarding_native_output
from mvdask.cli.terminal import reporting
from mvdask.cli.wording import flag_for
from mvdask.documents import parse_json
from mvdask.ingestion.options import CHOICES, ReadOptions
from mvdask.options.declaration import (
    Description,
    argument_types,
    declared_fields,
    description,
    from_percent,
    group_in,
    members,
)
from mvdask.options.table import Table, table_in, tables_in
from mvdask.solver.options import SolverOptions

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

# These two classes belong to layers below `options`, so their fields carry no help.
_READ_HELP = {
    "kind": (None, "What the values are. Like all that follows, detected unless given."),
    "percent": (None, "Whether returns are in percent."),
    "log_returns": (None, "Whether returns are logarithms."),
    "bar_label": (None, "What intraday times mark. Starts are moved to the bars' ends."),
    "bar_length": ("SPAN", "The length of bars labelled by their start, such as 5min."),
    "skip_files": ("PATTERN,...", "Files to pass over in folders, such as '*_info.csv'."),
    "session": ("HH:MM-HH:MM", "Keep these hours; separate several spans by commas."),
    "timezone": ("ZONE", "The panel's time zone, such as America/New_York."),
    "file_timezone": ("ZONE", "The zone of times that state none, if not --timezone."),
    "every": ("STEP", "Make coarser bars: 5min, 1h, 1d, 1w, 1mo."),
    "overnight": (None, "Whether to keep the returns that span a night."),
    "max_move": ("FRACTION", "Drop larger moves and their spikes: 0.5 is 50%."),
    "duplicates": (None, "Which of two conflicting rows wins."),
    "layout": (None, "A column for each asset, or one column of values."),
    "time_column": ("COLUMN", "A name or number; DATE,TIME for two; none if undated."),
    "asset_column": ("COLUMN", "A name or number; none to name assets after files."),
    "value_column": ("COLUMN", "The price or return: a name or number."),
    "asset_pattern": ("REGEX", "Its first group finds the asset in a file's path."),
    "header": (None, "Whether tables have a header."),
    "skip_rows": ("N", "Lines to pass over at the top of each file."),
    "delimiter": ("CHAR", "What separates cells: a character, tab or space."),
    "decimal": (None, "The decimal mark."),
    "missing": ("TEXT,...", "Further markers of a missing value."),
    "date_order": (None, "The order in dates such as 01/02/24."),
    "time_format": ("FORMAT", "A strptime pattern, or s, ms, us, ns or excel."),
    "encoding": ("NAME", "The text's encoding, such as gbk or cp1252."),
    "sheet": ("NAME", "The worksheet, by name or number; or a table in HDF5."),
}
_SOLVER_HELP = {"max_iterations": (None, "The solver's limit.")}


def together(*options: Decorator) -> Decorator:
    """Several click options as one decorator, listed in the order given."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def flags(kind: Any, without: Collection[str] = ()) -> Decorator:
    """A flag for each declared option of a dataclass. The command receives them by name.

    A field that holds an option object gives that object's flags, and arrives as the object.
    """
    types, found = argument_types(kind), []
    for each in declared_fields(kind):
        if each.name in without:
            continue
        if group := group_in(types[each.name]):
            found.append(object_flags(each.name, group, without))
        elif description(each).help:
            found.append(flag(kind, each.name))
    return together(*found)


def flag(kind: Any, name: str) -> Decorator:
    """The flag of one declared option."""
    declared = kind.__dataclass_fields__[name]
    return _option(
        flag_for(name), name, declared, argument_types(kind)[name], description(declared)
    )


def object_flags(
    argument: str, kind: Any, without: Collection[str] = (), renamed: Mapping[str, str] = {}
) -> Decorator:
    """The flags of an option class. The command receives one object, as `argument`."""
    types, options, names = argument_types(kind), [], {}
    for each in declared_fields(kind):
        if (about := _description(kind, each)).help and each.name not in without:
            full = f"{kind.__name__}.{each.name}"
            name = names[each.name] = full.replace(".", "_").lower()
            spelt = renamed.get(full, flag_for(full))
            options.append(_option(spelt, name, each, types[each.name], about))

    def decorate(command: Command) -> Command:
        @together(*options)
        @wraps(command)
        def wrapped(**given: Any) -> Any:
            built = kind(**{field: given.pop(name) for field, name in names.items()})
            return command(**given, **{argument: built})

        return wrapped

    return decorate


def _description(kind: Any, declared: Field[Any]) -> Description:
    if kind not in (ReadOptions, SolverOptions):
        return description(declared)
    texts = _READ_HELP | _SOLVER_HELP
    metavar, text = texts.get(declared.name, (None, None))
    return Description(text, metavar=metavar, choices=CHOICES.get(declared.name, ()))


def _option(spelt: str, name: str, declared: Field[Any], hint: Any, about: Description) -> Any:
    kinds, default = members(hint), declared.default
    if bool in kinds and str in kinds and default is False:
        bare: dict[str, Any] = {"is_flag": False, "flag_value": "true", "callback": _switch_or_text}
        return click.option(spelt, name, metavar=about.metavar, help=about.help, **bare)
    if bool in kinds and default is False:
        return click.option(spelt, name, is_flag=True, help=about.help)
    if bool in kinds:
        return click.option(f"{spelt}/--no-{spelt[2:]}", name, default=default, help=about.help)
    more: dict[str, Any] = {"metavar": about.metavar or ("FILE" if os.PathLike in kinds else None)}
    if default is MISSING:
        more["required"] = True
    elif default is not None:
        more |= {"default": default, "show_default": True}
    if about.choices:
        more["type"] = click.Choice(about.choices)
    elif Table in kinds:
        more |= {"type": str, "callback": _number_or_table if float in kinds else _table}
    elif declared.name == "risk_model":
        more |= {"multiple": True, "default": [default], "callback": _model}
    elif float in kinds and str in kinds:
        more |= {"type": str, "callback": _number_or_text}
    elif list in kinds and default not in (None, MISSING):
        # Given once, it is the text itself.
        more |= {"multiple": True, "default": [default], "callback": _one_or_several}
    elif list in kinds and default is None:
        more |= {"multiple": True, "callback": lambda ctx, param, texts: list(texts) or None}
    elif str not in kinds:
        more["type"] = _Fraction() if float in kinds else int if int in kinds else str
    return click.option(spelt, name, help=about.help, **more)


class _Fraction(click.types.FloatParamType):
    """A number, which may be written as 5%."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        share = from_percent(value) if isinstance(value, str) else None
        return super().convert(value, param, ctx) if share is None else share


def _number_or_text(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text and param.metavar != "SPAN" and (share := from_percent(text)) is not None:
        return share
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _switch_or_text(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text and os.path.exists(text) and not text[0].isdigit() and text not in ("true", "false"):
        raise click.BadParameter(f"{text} was taken as its value: put the flag after the files")
    return False if text is None else {"true": True, "false": False}.get(text.lower(), text)


def _table(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    return text and table_in(text)


def _number_or_table(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    given = _number_or_text(ctx, param, text)
    return table_in(given) if isinstance(given, str) else given


def _model(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    """A risk model's three files, together or apart, may each be followed by statements."""
    tables = [table for text in texts for table in tables_in(text)]
    return texts[0] if tables == [texts[0]] else tables


def _one_or_several(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    return texts[0] if len(texts) == 1 else list(texts)


def _storage_options(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    try:
        options = parse_json(text or "{}")
    except ValueError:
        options = None
    if not isinstance(options, dict):
        # Not echoed: it may hold a key.
        raise click.BadParameter("give a JSON object, such as '{\"anon\": true}'")
    return options


def _alone_on_stdout(context: click.Context, _: click.Parameter, as_json: bool) -> bool:
    if as_json:
        # The root's, since a command's own context is not closed if a later flag is refused.
        context.find_root().with_resource(discarding_native_output())
    return as_json


json_option = click.option(
    "--json",
    "as_json",
    is_flag=True,
    callback=_alone_on_stdout,
    help="Print one JSON object, and nothing else.",
)
storage_option = click.option(
    "--storage-options",
    metavar="JSON",
    envvar="MVDASK_STORAGE_OPTIONS",
    callback=_storage_options,
    help="fsspec options for URLs. Also read from MVDASK_STORAGE_OPTIONS.",
)


def on_cluster(command: Command, has_kernels: bool = True) -> Command:
    """Add the flags that say where to run, and run the command there, with progress shown.

    The command receives `device`.
    """

    @together(
        click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster."),
        click.option("--workers", type=click.IntRange(1), help="Start this many local workers."),
        click.option("--memory-limit", metavar="SIZE", help="Memory of each worker, such as 4GB."),
        click.option("--dashboard", is_flag=True, help="Start a cluster and serve its dashboard."),
        click.option(
            "--device",
            type=click.Choice(["auto", "cpu", "cuda"]),
            default="auto",
            help="Where kernels run; auto takes a sound GPU for a large panel.",
        ),
        click.option("--quiet", "-q", is_flag=True, help="Show no progress or notices."),
    )
    @wraps(command)
    def wrapped(device: str, quiet: bool, **arguments: Any) -> Any:
        from mvdask.runtime.cluster import connect
        from mvdask.runtime.placement import Placement

        names = ("scheduler", "workers", "memory_limit", "dashboard")
        where = {name: arguments.pop(name) for name in names}
        placement = Placement(**where, device=device if has_kernels else "cpu")
        with reporting(quiet), connect(placement):
            return command(device=device, **arguments)

    return wrapped


def on_cpu_cluster(command: Command) -> Command:
    """`on_cluster`, for a command that only reads and writes: GPU workers would slow it."""
    return on_cluster(command, has_kernels=False)
