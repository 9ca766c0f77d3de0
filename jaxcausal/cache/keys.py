"""A name for a compiled program that changes with anything that could change the program."""

import dataclasses
import functools
import hashlib
import os
import platform
import re
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcausal_kernels
from jaxcausal.core.workers import core_count
from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import assumed_platform

_PACKAGES = {
    "jaxcausal": Path(__file__).parents[1],
    "jaxcausal_kernels": Path(jaxcausal_kernels.__file__).parent,
}
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpyro", "numpy", "scipy")
# Every other setting of JAX is taken to matter. The last two kinds exist only once Pallas is imported.
_IRRELEVANT = re.compile("cache|_log_|logging|traceback|dump|explain|pallas|mosaic")


class ForeignError(Exception):
    """A value's code or content is not ours, so no key could tell when it changes."""


def is_ours(thing: Any) -> bool:
    """Of a class or a function."""
    return thing.__module__.partition(".")[0] in _PACKAGES and "<" not in thing.__qualname__


def _code() -> str:
    digest = hashlib.sha256()
    for folder in _PACKAGES.values():
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_CODE = _code()  # Now, as the files may be upgraded while this process lives.


@functools.cache
def machine() -> tuple[Any, ...]:
    features = [platform.processor() if sys.platform != "linux" else ""]
    if (listing := Path("/proc/cpuinfo")).exists():
        first_core = listing.read_text().partition("\n\n")[0]
        features = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first_core, re.MULTILINE)
    vectors = np.show_config(mode="dicts").get("SIMD Extensions")
    versions = [metadata.version(name) for name in _LIBRARIES]
    return _CODE, sys.version, platform.machine(), features, vectors, versions


def environment() -> str:
    """Of this thread, now."""
    settings = {name: value for name, value in jax.config.values.items() if not _IRRELEVANT.search(name)}
    devices = [(device.id, device.device_kind, device.client.platform_version) for device in jax.devices()]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    forms = loops.is_plain(), assumed_platform.value
    return repr((machine(), sorted(settings.items()), devices, flags, core_count(), forms))


def outline(value: Any, *, static: bool = False) -> Any:
    """All that a program can depend on: static values, and the shapes and types of the others."""
    if dataclasses.is_dataclass(value) and is_ours(type(value)):
        fields = {x.name: static or x.metadata.get("static", False) for x in dataclasses.fields(value)}
        inner = {name: outline(getattr(value, name), static=is_static) for name, is_static in fields.items()}
        return type(value).__module__, type(value).__qualname__, inner
    if type(value) is dict:
        return {outline(name, static=True): outline(value[name], static=static) for name in sorted(value)}
    if type(value) in (tuple, list) or (isinstance(value, tuple) and is_ours(type(value))):
        return type(value).__qualname__, [outline(item, static=static) for item in value]
    if value is None or (static and isinstance(value, bool | int | float | str | np.generic)):
        return repr(value)
    if not static and isinstance(value, bool | int | float | np.generic | np.ndarray | jax.Array):
        return shape_and_type(value)
    raise ForeignError


def shape_and_type(leaf: Any) -> tuple[Any, ...]:
    abstract = jax.typeof(leaf)
    return abstract.shape, str(abstract.dtype), abstract.weak_type


def key_of(function: Any, *parts: Any) -> str:
    if not is_ours(function):
        raise ForeignError
    return hashlib.sha256(repr((function.__module__, function.__qualname__, parts)).encode()).hexdigest()
