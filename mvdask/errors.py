"""What mvdask raises and warns. Each message is one line: the cause, the place and the cure."""

from numbers import Integral, Real
from typing import Any


class MvdaskError(Exception):
    """A run failed for a reason other than its input (exit status 1)."""


class InputError(MvdaskError, ValueError):
    """The input is bad or the request is infeasible (exit status 2)."""


class NotCertifiedError(MvdaskError):
    """The gap stayed above the tolerance. `result` holds the best answer found."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class MvdaskWarning(UserWarning):
    """The run goes on, but perhaps not as its user meant."""


def require_numbers(options: Any) -> None:
    """Refuse text, or a fraction, where a dataclass declares a float or an int."""
    kinds = {"float": (Real, "a number"), "int": (Integral, "a whole number")}
    for name, field in options.__dataclass_fields__.items():
        value, declared = getattr(options, name), field.type.removesuffix(" | None")
        if declared not in kinds or (value is None and declared != field.type):
            continue
        kind, wanted = kinds[declared]
        # A NumPy or xarray scalar is the number that it holds.
        number = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(number, bool) or not isinstance(number, kind):
            raise InputError(f"{name} is {value!r}: give {wanted}")
