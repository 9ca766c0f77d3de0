"""A method's options as its constructor takes them, to name it by them or to change some."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxcausal.core.method import Method, call_of, replaced
from jaxcausal.core.registry import describe


def _is_same(one: Any, other: Any) -> bool:
    is_alike = cast(Any, jax.tree.structure(one)) == jax.tree.structure(other)
    return is_alike and all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))


def stated_options(method: Method) -> dict[str, Any]:
    """Those that differ from their defaults."""
    (arguments, options), signature = call_of(method), inspect.signature(type(method).__init__)
    _, *given = signature.bind_partial(None, *arguments).arguments.items()
    defaults = {name: parameter.default for name, parameter in signature.parameters.items()}
    return {
        name: x for name, x in sorted((dict(given) | options).items()) if not _is_same(x, defaults.get(name))
    }


def with_options(method: Method, options: Mapping[str, Any]) -> Any:
    """Through the constructor, which checks them and derives others. What a table has settled stays."""
    cls, stated = type(method), stated_options(method)
    if describe(method).wrapped:
        return replaced(method, method=with_options(method.method, options))  # type: ignore[attr-defined]
    _, *known = inspect.signature(cls.__init__).parameters
    if unknown := [name for name in options if name not in known]:
        raise ValueError(f"{cls.__name__} has no option {unknown[0]!r}. It has: {', '.join(known)}.")
    before, after = cls(**stated), cls(**stated | dict(options))
    settled = {}
    for name in (field.name for field in dataclasses.fields(after) if field.name not in options):
        if _is_same(held := getattr(method, name), getattr(before, name)):
            continue
        if not _is_same(getattr(after, name), getattr(before, name)):
            raise ValueError(
                f"This {cls.__name__} has changed since it was made. Make it anew, with its options."
            )
        settled[name] = held
    return replaced(after, **settled)
