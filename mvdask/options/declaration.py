"""An option is one dataclass field, with its default, help and rule.

The keyword argument, the flag and the job key all derive from that field.
"""

from __future__ import annotations

import inspect
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass
from functools import wraps
from types import UnionType
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    NamedTuple,
    ParamSpec,
    TypeAlias,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from mvdask.errors import InputError, require_numbers
from mvdask.notices import warn
from mvdask.options.table import Table

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    # A `Table`, a pandas object, a dict, or the path of a CSV, Parquet or JSON file.
    TableLike: TypeAlias = (
        Table | pd.DataFrame | pd.Series | Mapping[Any, Any] | str | os.PathLike[str]
    )
    PerAsset: TypeAlias = float | Table | Mapping[Any, float] | pd.Series | np.ndarray
else:
    # Flags and job keys read these at run time, and can give no pandas object.
    TableLike = Table | Mapping[Any, Any] | str | os.PathLike[str]
    PerAsset = float | Mapping[Any, float]

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


class Rule(NamedTuple):
    """A test of a value other than None, and the words that follow "must be" if it fails."""

    holds: Callable[[Any], Any]
    wanted: str


@dataclass(frozen=True)
class Description:
    # Without help, the option gets no flag.
    help: str | None = None
    rule: Rule | None = None
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    # What errors call it, if not by its name.
    subject: str | None = None


def option(default: Any, help: str | None = None, rule: Rule | None = None, **more: Any) -> Any:
    """Declare an option. `more` holds the other fields of `Description`."""
    return field(default=default, metadata=described(help, rule, **more))


def described(help: str | None, rule: Rule | None = None, **more: Any) -> dict[str, Description]:
    """The `metadata` of an option's field. A required option passes it to `field` itself."""
    return {"option": Description(help, rule, **more)}


def description(declared: Field[Any]) -> Description:
    return declared.metadata.get("option", Description())


def above(least: float, reason: str = "") -> Rule:
    return Rule(lambda value: least < value < math.inf, f"above {least:g}{reason}")


def at_least(least: float, reason: str = "") -> Rule:
    return Rule(lambda value: least <= value < math.inf, f"{least:g} or more{reason}")


SHARE = Rule(lambda value: 0 <= value <= 1, "between 0 and 1")
INNER_SHARE = Rule(lambda value: 0 < value < 1, "above 0 and below 1")


def from_percent(text: str) -> float | None:
    """The fraction that text such as "5%" stands for. None if it is anything else."""
    found = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*%\s*", text)
    return float(f"{found[1]}e-2") if found else None


def warn_of_percent(name: str, value: float) -> None:
    warn(
        f"a `{name}` of {value:g} means {value:.0%}: for {value:g}%, give {value / 100:g}",
        f"percent {name}",
    )


def check_options(options: Any) -> None:
    """Raise `InputError` for the first field whose value breaks its declaration."""
    require_numbers(options)
    for declared in fields(options):
        value, about = getattr(options, declared.name), description(declared)
        subject = about.subject or f"`{declared.name}`"
        if declared.type == "bool" and value not in (True, False):
            raise InputError(f"{subject} must be true or false")
        if about.choices and value not in about.choices:
            choices = ", ".join(about.choices)
            raise InputError(f"{subject} {value!r} is unknown: choose one of {choices}")
        if about.rule and value is not None and not about.rule.holds(value):
            raise InputError(f"{subject} must be {about.rule.wanted}")


class OptionGroup(Generic[T]):
    """A field that holds an option object, such as `Constraints`.

    Callers may pass None, which is its default. Readers always get an object.
    """

    def __init__(self, kind: type[T]) -> None:
        self._kind = kind

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> T:
        # `dataclass` asks the class for the default.
        return None if instance is None else vars(instance)[self._name]  # type: ignore[return-value]

    def __set__(self, instance: Any, value: T | None) -> None:
        if value is not None and not isinstance(value, self._kind):
            raise InputError(f"`{self._name}` must be an mvdask.{self._kind.__name__}")
        vars(instance)[self._name] = self._kind() if value is None else value


def declared_fields(kind: Any) -> list[Field[Any]]:
    """The arguments of a dataclass: its own first, and then those that it inherits."""
    found = {each.name: each for each in fields(kind) if each.init}
    names = (name for base in kind.__mro__ for name in inspect.get_annotations(base))
    return [found[name] for name in dict.fromkeys(names) if name in found]


def argument_types(function: Any) -> dict[str, Any]:
    """What a caller may pass for each argument of a function or a dataclass."""
    return {
        name: get_args(hint)[0] | None if get_origin(hint) is OptionGroup else hint
        for name, hint in get_type_hints(function).items()
    }


def members(hint: Any) -> list[Any]:
    """The classes in a type: `float | Mapping[str, float]` has `float` and `Mapping`."""
    parts = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    return [get_origin(part) or part for part in parts]


def group_in(hint: Any) -> Any:
    """The option class in a type such as `Constraints | None`, or None."""
    return next((kind for kind in members(hint) if is_dataclass(kind) and kind is not Table), None)


def signature_of(kind: Any) -> inspect.Signature:
    """The signature of a dataclass, as its callers should read it."""
    parameter = inspect.Parameter
    return inspect.Signature(
        [
            parameter(
                each.name,
                parameter.KEYWORD_ONLY if each.kw_only else parameter.POSITIONAL_OR_KEYWORD,
                default=parameter.empty if each.default is MISSING else each.default,
                annotation=re.sub(r"OptionGroup\[(\w+)\]", r"\1 | None", str(each.type)),
            )
            for each in declared_fields(kind)
        ]
    )


def takes(kind: Callable[P, T]) -> Callable[[Callable[[T], R]], Callable[P, R]]:
    """Turn a function of one dataclass into a function of that dataclass's fields.

    Type checkers, `help` and `inspect.signature` all see the fields as its arguments.
    """

    def decorate(function: Callable[[T], R]) -> Callable[P, R]:
        returned = function.__annotations__["return"]
        signature, types = signature_of(kind), argument_types(kind)

        @wraps(function)
        def public(*args: P.args, **kwargs: P.kwargs) -> R:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:  # Python's own message would name the dataclass.
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(kind(*args, **kwargs))

        public.__signature__ = signature.replace(return_annotation=returned)  # type: ignore[attr-defined]
        public.__annotations__ = {name: types[name] for name in signature.parameters}
        public.__annotations__["return"] = returned
        return public

    return decorate


def _is_names(value: object) -> bool:
    names = value if isinstance(value, list | tuple) else [value]
    return len(names) > 0 and all(isinstance(name, str) and name.strip() for name in names)


COLUMN_NAMES = Rule(_is_names, "the name of a column, or a list of them")


def require_table(options: object, table: str, *choices: str) -> None:
    for name in choices:
        if getattr(options, name) is not None and getattr(options, table) is None:
            raise InputError(f"`{name}` chooses among the columns of `{table}`: give that too")
