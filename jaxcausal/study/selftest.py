"""Each method's tuned fits on a device, beside those of plain JAX on the CPU."""

import contextlib
import functools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcausal.cache.programs import kept_programs
from jaxcausal.core import registry, workers
from jaxcausal.core.batching import fit_many
from jaxcausal.core.errors import DataError
from jaxcausal.core.method import Fit, Method
from jaxcausal.core.panel import Panel, with_arrays
from jaxcausal.reading.precision import double_precision, has_float64
from jaxcausal_kernels import loops

_TIMES, _UNITS, _START = 70, 6, 58
_COMPARED = 2  # Panels: a complete one, and one with gaps.
# Differences allowed, in standard errors. Rounding can send a sampler down another path.
_IN_FLOAT64, _IN_FLOAT32, _MONTE_CARLO = 0.005, 0.05, 0.5


class Row(NamedTuple):
    method: str
    device: Any
    alone: float = np.nan
    in_batch: float = np.nan
    rate: float = np.nan  # Warm fits a second.
    problem: str = ""


def one_of_each_kind() -> list[Any]:
    """The CPU comes first."""
    try:
        devices = [*jax.local_devices(backend="cpu"), *jax.local_devices()]
    except RuntimeError:
        raise DataError("The self-test needs the CPU too. Add cpu to JAX_PLATFORMS, or unset it.") from None
    return list({device.device_kind: device for device in devices[::-1]}.values())[::-1]


def compare(names: Sequence[str], devices: Sequence[Any], batch: int) -> Iterator[Row]:
    """All are compiled first, on every core, so that each is then timed with the machine to itself."""
    pairs = [(name, device) for name in names for device in devices]
    expected = functools.cache(functools.partial(_in_plain_jax, devices[0]))
    rows = dict(workers.map_on_cores(lambda pair: _row(*pair, batch, expected), pairs))
    for name, device in pairs:
        if not (row := rows[name, device]).problem:
            with _on(device):
                began = time.perf_counter()
                _in_batch(_method(name), batch)
                row = row._replace(rate=batch / (time.perf_counter() - began))
        yield row


def _row(name: str, device: Any, batch: int, expected: Any) -> Row:
    method = _method(name)
    try:
        with _on(device):
            found = _one_by_one(method), _in_batch(method, batch)
            allowed = _IN_FLOAT64 if has_float64() else _IN_FLOAT32
        plain = expected(name)
    except Exception as error:  # One method's failure should not hide the others' results.
        return Row(
            name, device, problem=f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
        )
    alone, in_batch = (
        np.max(np.abs(x - np.resize(plain, x.shape))[:_COMPARED] / plain[:, 1:]) for x in found
    )
    allowed = _MONTE_CARLO if registry.describe(method).draws_at_random else allowed
    agrees = alone <= allowed and in_batch <= allowed and np.isfinite(found[1]).all()
    return Row(name, device, alone, in_batch, problem="" if agrees else "DISAGREES")


def _method(name: str) -> Method:
    cls = registry.method_class(name)
    return cls(**registry.describe(cls).quick_options)


@contextlib.contextmanager
def _on(device: Any) -> Iterator[None]:
    with jax.default_device(device), double_precision():
        yield


def _panels(count: int) -> Panel:
    rng, dtype = np.random.default_rng(0), jax.dtypes.canonicalize_dtype(float)
    treated = np.outer(np.arange(_TIMES) >= _START, np.arange(_UNITS) == 0)
    outcome = 10 + rng.normal(size=(_TIMES, 1)) + 0.3 * rng.normal(size=(count, _TIMES, _UNITS)) + 2 * treated
    outcome[1, [7, 30, 60], [0, 2, 0]] = np.nan
    return with_arrays(
        None, outcome=outcome.astype(dtype), treatment=np.broadcast_to(treated, outcome.shape).astype(dtype)
    )


def _headline(fit: Fit) -> np.ndarray:
    overall = fit.effect.overall
    return np.stack([overall.value, overall.sd], axis=-1)


def _one_by_one(method: Method) -> np.ndarray:
    panels, keys = _panels(_COMPARED), jax.random.split(jax.random.key(0), _COMPARED)
    with kept_programs(_TIMES * _UNITS):  # As `analyze` compiles it.
        members = (jax.tree.map(lambda x, i=i: x[i], (panels, keys)) for i in range(_COMPARED))
        return np.stack([_headline(method.fit(*member)) for member in members])


def _in_plain_jax(cpu: Any, name: str) -> np.ndarray:
    with _on(cpu), loops.plain():
        return _one_by_one(_method(name))


def _in_batch(method: Method, count: int) -> np.ndarray:
    return _headline(
        fit_many(method, _panels(count), jax.random.key(0), fields="effect.overall", progress=False)
    )
