"""The methods by their names on the command line and in saved studies. Listing them loads none."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from importlib import metadata
from typing import Any

from jaxcausal.core.description import Description
from jaxcausal.core.errors import DataError, listing

# Each name's folder in jaxcausal.methods, which registers it on being imported.
BUILT_IN = {
    "auto": "auto",
    "transfer": "transfer",
    "arima": "arima",
    "reg-arima": "arima",
    "synth": "synth",
    "classic-synth": "synth",
    "augmented-synth": "augmented",
    "sdid": "sdid",
    "completion": "completion",
    "did": "did",
    "impact": "impact",
    "structural": "structural",
    "spatial": "spatial",
    "imputation": "imputation",
}
DEFAULT = "auto"  # For when no method is named.
ENTRY_POINTS = "jaxcausal.methods"

_classes: dict[str, Any] = {}


def add(cls: Any, description: Description) -> None:
    """Register a class. A class that is defined again, as in a notebook, takes its earlier self's place."""
    name, address = description.name, (cls.__module__, cls.__qualname__)
    holder = _classes.get(name)
    if (holder and (holder.__module__, holder.__qualname__) != address) or (
        name in BUILT_IN and not cls.__module__.startswith(f"jaxcausal.methods.{BUILT_IN[name]}.")
    ):
        raise ValueError(f"Another method already has the name {name!r}. Choose a new one.")
    if (own := vars(cls).get("_description")) and own.name != name:
        raise ValueError(f"{cls.__name__} is already registered as {own.name!r}. Register a subclass.")
    # On the class, it reaches subclasses, and a cluster's workers along with the class's code.
    cls._description = description
    _classes[name] = cls


def describe(method: Any) -> Description:
    """Of a method or its class. One that is not registered has its parent's, or else the defaults."""
    if not isinstance(method, type) and hasattr(method, "_describe"):  # A wrapper's follows what it wraps.
        return method._describe()
    cls: Any = method if isinstance(method, type) else type(method)
    if (description := getattr(cls, "_description", None)) is not None:
        return description
    options = {field.name for field in dataclasses.fields(cls)}
    conventional: dict[str, Any] = {name: name for name in ("estimand", "log") if name in options}
    return Description(name=cls.__name__, **conventional)


@functools.cache
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {point.name: point for point in metadata.entry_points(group=ENTRY_POINTS)}


def names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *sorted(_entry_points()), *_classes]))


def method_class(name: str) -> Any:
    if name in BUILT_IN:
        importlib.import_module(f"jaxcausal.methods.{BUILT_IN[name]}")
    elif name not in _classes and name in _entry_points():
        _load(_entry_points()[name])
    if name not in _classes:
        raise DataError(f"There is no method {name!r}. The methods are {listing(names(), 20)}.")
    return _classes[name]


def or_default(method: Any) -> Any:
    return method_class(DEFAULT)() if method is None else method


def _load(point: metadata.EntryPoint) -> None:
    try:
        point.load()
    except Exception as error:  # Another package's import can fail in any way.
        raise DataError(
            f"The method {point.name!r} failed to load from {point.value} ({type(error).__name__}: {error}). "
            "Repair or uninstall its package."
        ) from error
    if point.name not in _classes:
        raise DataError(
            f"Importing {point.value} did not register the method {point.name!r}. That module must call "
            f"jaxcausal.extend.register(..., name={point.name!r})."
        )


def offering(can: Callable[[Description], Any]) -> dict[str, str]:
    """The class names of the library's methods that `can` do something, by their names. For messages."""
    classes = {name: method_class(name) for name in BUILT_IN}
    return {name: cls.__name__ for name, cls in classes.items() if can(describe(cls))}
