"""What the table layer raises, and the wording that its messages share."""

import importlib
import shlex
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType


class DataError(ValueError):
    """The data, a saved study or the request cannot be used. The message names the place and a remedy.

    Example:
        >>> try:
        ...     jc.analyze(table, method, time="week", treated="store 0", start=32)
        ... except jc.DataError as error:
        ...     print("week" in str(error))
        True
    """


class FitError(RuntimeError):
    """The data were acceptable, but the fit did not converge or was not finite.

    Args:
        message: The cause and a remedy.
        status: "not_converged" or "numerical_failure". It is kept as an attribute.

    Example:
        >>> jc.FitError("The optimiser did not converge.", "not_converged").status
        'not_converged'
    """

    def __init__(self, message: str, status: str = "numerical_failure"):
        super().__init__(message)
        self.status = status


class StudyWarning(UserWarning):
    """Something was filled in or assumed while reading, or the fit's diagnostics are poor.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", jc.StudyWarning)  # A study still lists them.
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def warn(messages: Iterable[str], *, stacklevel: int) -> None:
    """`stacklevel` counts from the caller, as that of `warnings.warn` does."""
    for message in messages:
        warnings.warn(message, StudyWarning, stacklevel=stacklevel + 1)


def option(name: str, value: object = ...) -> str:
    """An option as both Python and the command line spell it, such as `decimal=',' (--decimal ,)`."""
    if value is ...:
        return f"{name}= ({pasteable(name, True)})"
    return f"{name}={value!r} ({pasteable(name, value)})"


def pasteable(name: str, value: object) -> str:
    """A flag with its value, or repeated for each of a list, as a shell takes it."""
    flag = "--" + name.replace("_", "-")
    if isinstance(value, list | tuple):
        return " ".join(pasteable(name, item) for item in value)
    separator = "=" if str(value).startswith("-") else " "
    return flag if value is True else f"{flag}{separator}{shlex.quote(str(value))}"


def listing(names: Sequence[object], limit: int = 8) -> str:
    shown = ", ".join(quoted(name) for name in names[:limit])
    return shown + (f" and {len(names) - limit:,} more" if len(names) > limit else "")


def quoted(value: object) -> str:
    """A user's text for a message: short, and with control characters spelled out."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is in jaxcausal's extra {extra!r}. "
            f"Install it with: pip install {module.partition('.')[0]}"
        ) from error
