"""`--set NAME=VALUE` as arguments of a method's constructor."""

import ast
import difflib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.core.errors import DataError

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "none": None, "null": None}


def split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(kind: type) -> Callable[[str], list[Any]]:
    """For a flag that takes a list."""

    def numbers(text: str) -> list[Any]:
        return [kind(part) for part in split_names(text)]

    return numbers


def _setting_name(setting: str) -> str:
    return setting.partition("=")[0].strip().replace("-", "_")


def setting_names(settings: Sequence[str]) -> list[str]:
    return list(map(_setting_name, settings))


def _parse_value(text: str) -> Any:
    """A number, true, false, none, a Python literal or a word; with commas, a tuple of them."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return tuple(map(_parse_value, split_names(text))) if "," in text else text


def _parse_setting(description: Description, name: str, text: str) -> Any:
    # A column may be called "2019" or "no".
    if description.columns.get(name) in ("regressors", "numbers", "predictors"):
        return tuple(
            part.strip("'\"") for part in split_names(text.strip().removeprefix("[").removesuffix("]"))
        )
    if name in description.columns:
        return text.strip() or None
    value = _parse_value(text)
    if description.matrices.get(name) == "square" and isinstance(value, tuple):
        side = math.isqrt(len(value))
        if side**2 == len(value) and all(isinstance(item, int | float) for item in value):
            return [value[row * side : (row + 1) * side] for row in range(side)]
    return value


def _parameters(name: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(registry.method_class(name).__init__).parameters


def parsed_settings(name: str, settings: Sequence[str]) -> dict[str, Any]:
    description, options = registry.describe(registry.method_class(name)), {}
    known = [parameter for parameter in _parameters(name) if parameter != "self"]
    for setting in settings:
        option, text = _setting_name(setting), setting.partition("=")[2]
        if "=" not in setting:
            raise DataError(f"--set takes NAME=VALUE, such as --set level=0.9; got {setting!r}.")
        if option not in known:
            near = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(option, known, 1))
            raise DataError(f"--method {name} has no setting {option!r}.{near} It has: {', '.join(known)}.")
        if option == "priors":
            raise DataError("priors takes NumPyro distributions, so it can only be set from Python.")
        options[option] = _parse_setting(description, option, text)
    return options


def build_method(
    name: str, settings: Sequence[str], level: float | None = None
) -> tuple[Any, dict[str, str]]:
    """The method, and the files that hold its labelled matrices."""
    cls, parameters = registry.method_class(name), _parameters(name)
    description = registry.describe(cls)
    options: dict[str, Any] = ({} if level is None else {"level": level}) | parsed_settings(name, settings)
    files = {
        matrix: options.pop(matrix) for matrix in description.matrices if isinstance(options.get(matrix), str)
    }
    for option, value in options.items():
        _check_kind(option, value, parameters[option])
    try:
        return cls(**options), files
    except (TypeError, ValueError) as error:
        raise DataError(f"A setting of --method {name} is wrong: {error}") from error


def _check_kind(option: str, value: Any, parameter: inspect.Parameter) -> None:
    """A mistyped word would count as true, or surface only deep inside the fit."""
    if isinstance(parameter.default, bool) and value not in (True, False):
        raise DataError(f"--set {option} takes true or false; got {value!r}.")
    takes_words = isinstance(parameter.default, str) or any(
        word in str(parameter.annotation) for word in ("str", "Literal")
    )
    if isinstance(value, str) and not takes_words:
        raise DataError(f"--set {option} does not take a word; got {value!r}. Give a number or numbers.")
