"""What mvdask raises and warns. Each message is one line: the cause, the place and the cure.

A message names an option in backticks, in its Python form; see `mvdask.options.names`.
"""

from numbers import Integral, Real
from typing import Any


class MvdaskError(Exception):
    """A run failed. The command line exits with status 1, unless it is an `InputError`.

    This is the base class of every error that mvdask raises on purpose.

    Examples
    --------
    >>> issubclass(mvdask.InputError, mvdask.MvdaskError)
    True
    """


class InputError(MvdaskError, ValueError):
    """The input is bad, or no portfolio meets the limits. The command line exits with status 2.

    Examples
    --------
    >>> try:
    ...     mvdask.Constraints(max_gross=0.5)
    ... except mvdask.InputError as error:
    ...     print(error)
    `max_gross` must be 1 or more, as the weights sum to 1
    """


class NotCertifiedError(MvdaskError):
    """The proven gap to the optimum stayed above the tolerance.

    Attributes
    ----------
    result : Portfolio, Frontier, Backtest or None
        The best answer found, with its gap.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (100, 30))
    >>> hurried = mvdask.SolverOptions(max_iterations=1, polish=False)
    >>> try:
    ...     mvdask.optimize(returns, method="full", solver=hurried)
    ... except mvdask.NotCertifiedError as error:
    ...     print(error.result.certified)
    False
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class MvdaskWarning(UserWarning):
    """The run goes on, but perhaps not as its user meant.

    Examples
    --------
    To treat every such warning as an error:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=mvdask.MvdaskWarning):
    ...     mvdask.optimize(compression=mvdask.Compression(rank=2))
    Traceback (most recent call last):
    mvdask.errors.MvdaskWarning: a rank, ridge or condition does not change the weights of \
`method="exact"`: use `method="str"`, or `shrinkage`
    """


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
            raise InputError(f"`{name}` is {value!r}: give {wanted}")
