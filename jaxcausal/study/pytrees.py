"""Fits and methods as JSON plus arrays. Only the record classes that a method lists are ever built."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcausal.checks.calibration import Calibrated, CalibratedFit
from jaxcausal.checks.calibration.pooling import Calibration
from jaxcausal.core.effect import Effect
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit
from jaxcausal.core.panel import Panel
from jaxcausal.inference.diagnostics import Diagnostics
from jaxcausal.reading.precision import double_precision

# Files hold these names, so they never change, whatever becomes of the classes' own.
SHARED: dict[str, type] = {
    "Panel": Panel,
    "Fit": Fit,
    "Effect": Effect,
    "Estimate": Estimate,
    "Diagnostics": Diagnostics,
    "Calibrated": Calibrated,
    "CalibratedFit": CalibratedFit,
    "Calibration": Calibration,
}


def _field_names(cls: Any) -> tuple[str, ...]:
    return cls._fields if issubclass(cls, tuple) else tuple(field.name for field in dataclasses.fields(cls))


def encode(value: Any, classes: dict[str, type], store: Callable[[np.ndarray], str]) -> Any:
    stored_names = {cls: name for name, cls in classes.items()}

    def convert(value: Any) -> Any:
        if isinstance(value, np.ndarray | jax.Array):
            if getattr(value.dtype, "kind", "O") in "OV":  # NumPy's format would not give these back.
                raise TypeError(f"A study that holds an array of {value.dtype} cannot be saved. Convert it.")
            return {"array": store(np.asarray(value))}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) in stored_names:
            fields = {name: convert(getattr(value, name)) for name in _field_names(type(value))}
            return {"class": stored_names[type(value)], "fields": fields}
        if type(value) is dict and all(isinstance(name, str) for name in value):
            return {"dict": {name: convert(item) for name, item in value.items()}}
        if type(value) in (tuple, list):
            return {type(value).__name__: [convert(item) for item in value]}
        if type(value).__module__.startswith("numpyro.distributions."):
            names = [name for name in inspect.signature(type(value)).parameters if name != "validate_args"]
            if _distribution(type(value).__name__) is type(value) and all(
                hasattr(value, name) for name in names
            ):
                arguments = {name: convert(getattr(value, name)) for name in names}
                return {"distribution": type(value).__name__, "arguments": arguments}
        raise TypeError(
            f"A study that holds a {type(value).__name__} cannot be saved: the format stores numbers, text "
            "and listed classes, never code. Give a method to jaxcausal.extend.register, with its other "
            "classes in stored=; or use to_json or report."
        )

    return convert(value)


def decode(stored: Any, classes: dict[str, type], fetch: Callable[[str], np.ndarray]) -> Any:
    def convert(stored: Any) -> Any:
        match stored:
            case None | bool() | int() | float() | str():
                return stored
            case {"array": str(name)}:
                return fetch(name)
            case {"float": str(text)}:
                return float(text)
            case {"dict": dict(items)}:
                return {name: convert(item) for name, item in items.items()}
            case {"tuple": list(items)}:
                return tuple(map(convert, items))
            case {"list": list(items)}:
                return list(map(convert, items))
            case {"class": str(name), "fields": dict(fields)} if name in classes:
                cls = classes[name]
                known = (*_field_names(cls), *getattr(cls, "_derived", ()))
                values = {field: convert(fields[field]) for field in known if field in fields}
                return _build(cls, cls._migrated(values) if hasattr(cls, "_migrated") else values)
            case {"distribution": str(name), "arguments": dict(arguments)} if _distribution(name):
                with double_precision():
                    return _distribution(name)(**{field: convert(item) for field, item in arguments.items()})
        raise ValueError(f"it holds an unknown entry, {str(stored)[:60]}")

    return convert(stored)


def _distribution(name: str) -> Any:
    """NumPyro's distribution of this name, which a method may hold as a prior."""
    from numpyro import distributions

    cls = getattr(distributions, name, None)
    return cls if isinstance(cls, type) and issubclass(cls, distributions.Distribution) else None


def _build(cls: Any, stored: dict[str, Any]) -> Any:
    """Without the constructor, whose arguments need not be the fields."""
    values = {name: stored[name] if name in stored else _default(cls, name) for name in _field_names(cls)}
    if issubclass(cls, tuple):
        return cls(**values)
    record = object.__new__(cls)
    for name, value in values.items():
        object.__setattr__(record, name, value)
    return record


def _default(cls: Any, name: str) -> Any:
    """For a field that was added after the file was written."""
    if field := getattr(cls, "__dataclass_fields__", {}).get(name):
        if field.default is not dataclasses.MISSING:
            return field.default
        if field.default_factory is not dataclasses.MISSING:
            return field.default_factory()
    parameter = inspect.signature(cls).parameters.get(name)
    if parameter is None or parameter.default is parameter.empty:
        raise ValueError(f"{cls.__name__} lacks its field {name!r}")
    return parameter.default
