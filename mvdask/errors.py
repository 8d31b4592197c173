"""What mvdask raises and warns. Each message is one line: the cause, the place and the cure."""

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
