"""The checks on labelled data: options by name, statuses as messages."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxcausal import checks
from jaxcausal.method import Method
from jaxcausal.report.checks import design, placebos
from jaxcausal.report.checks.check import Check
from jaxcausal.status import Status
from jaxcausal.tables.arrays import double_precision, raise_for_status, to_numpy, to_panel
from jaxcausal.tables.errors import DataError, counted, option
from jaxcausal.tables.reading.dataset import Dataset
from jaxcausal.tables.reading.names import find
from jaxcausal.tables.reading.request import as_tuple

_DEALS = 199
_LIFTS = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3)


def check_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if count is not None and (not isinstance(count, numbers.Integral) or not 1 <= int(count) < 2**31):
            raise DataError(f"{option(name)} must be a whole number from 1 up; got {count!r}.")


def key_of(seed: int) -> jax.Array:
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise DataError(f"{option('seed')} must be a whole number from 0 up; got {seed!r}.")
    return jax.random.key(seed)


def history_of(data: Dataset) -> int:
    return int(np.append((data.treatment != 0).any(axis=1), True).argmax())


def _run(check: Callable[..., Any], method: Method, data: Dataset, seed: int, **options: Any) -> Any:
    with double_precision():
        return to_numpy(check(method, to_panel(data), key_of(seed), **options))


def _require(result: Any, data: Dataset, anything: bool) -> None:
    """Too few placebos is only a warning, as long as there is `anything` to show."""
    if not (result.status == Status.TOO_FEW_PLACEBOS and anything):
        raise_for_status(result, data)


def _require_controls(data: Dataset, purpose: str) -> None:
    if data.ever_treated.all():
        raise DataError(f"{purpose} needs control units, and these data have none. Use placebos in time.")


def _require_history(data: Dataset, duration: int | None, min_history: int | None) -> None:
    history = history_of(data)
    needed = (min_history or (history + 1) // 2) + (duration or 1)
    if history < max(needed, 2):
        raise DataError(
            f"The history of {counted(history, data.timeline.period)} is too short for a false start, which "
            f"needs {max(needed, 2):,}. Add earlier data, shorten the duration or lower "
            f"{option('min_history')}."
        )


def in_space(
    method: Method, data: Dataset, seed: int, *, draws: int | None = None, max_pre_error: float | None = None
) -> Check:
    check_counts(draws=draws)
    if max_pre_error is not None and not max_pre_error > 0:
        raise DataError(f"{option('max_pre_error')} must be above 0, such as 5; got {max_pre_error!r}.")
    _require_controls(data, "A placebo in space")
    if draws is None and data.ever_treated.sum() > 1:
        draws = _DEALS
    result = _run(checks.placebo_in_space, method, data, seed, draws=draws, max_pre_error=max_pre_error)
    _require(result, data, result.used.any())
    return placebos.in_space(result, method, data)


def leave_one_out(method: Method, data: Dataset, seed: int) -> Check:
    _require_controls(data, "Leaving one out")
    result = _run(checks.leave_one_out, method, data, seed)
    raise_for_status(result, data)
    return placebos.leave_one_out(result, method, data)


def in_time(
    method: Method,
    data: Dataset,
    seed: int,
    *,
    starts: int = 50,
    duration: int | None = None,
    min_history: int | None = None,
) -> Check:
    check_counts(starts=starts, duration=duration, min_history=min_history)
    _require_history(data, duration, min_history)
    options = {"starts": min(starts, history_of(data)), "duration": duration, "min_history": min_history}
    result = _run(checks.placebo_in_time, method, data, seed, **options)
    _require(result, data, result.used.any())
    return placebos.in_time(result, method, data)


def conformal(
    method: Method, data: Dataset, seed: int, *, permutations: int | None = None, constant: bool = False
) -> Check:
    check_counts(permutations=permutations)
    result = _run(checks.conformal, method, data, seed, permutations=permutations, constant=constant)
    _require(result, data, True)
    return placebos.conformal(result, method, data)


def _candidate_masks(candidates: Iterable[Any] | None, data: Dataset) -> np.ndarray:
    if candidates is None:
        return data.ever_treated[None] if data.ever_treated.any() else np.eye(len(data.units), dtype=bool)
    sets = [frozenset(find(name, data.units, "unit") for name in as_tuple(x)) for x in as_tuple(candidates)]
    if not sets or not all(sets):
        raise DataError("Give at least one candidate, and at least one unit in each.")
    return np.array([np.isin(np.arange(len(data.units)), list(units)) for units in dict.fromkeys(sets)])


def _before_treatment(data: Dataset) -> Dataset:
    """Shorter arrays make every fit quicker. The timeline is kept, to name times in messages."""
    end = history_of(data)
    arrays = {name: getattr(data, name)[:end] for name in ("outcome", "treatment", "lingering")}
    covariates = {name: values[:end] for name, values in data.covariates.items()}
    return dataclasses.replace(data, covariates=covariates, **arrays)


def power(
    method: Method,
    data: Dataset,
    seed: int,
    *,
    effects: Iterable[float] | None = None,
    durations: Iterable[int] | None = None,
    candidates: Iterable[Any] | None = None,
    relative: bool = True,
    starts: int = 20,
    min_history: int | None = None,
    target: float = 0.8,
) -> Check:
    history, treated_times = history_of(data), int((data.treatment != 0).any(axis=1).sum())
    lengths = list(dict.fromkeys(as_tuple(durations))) or [
        max(min(treated_times or history, history // 4), 1)
    ]
    for length in lengths:
        check_counts(durations=length, starts=starts, min_history=min_history)
    _require_history(data, min(lengths), min_history)
    if not 0 < target < 1:
        raise DataError(f"{option('target')} must lie between 0 and 1, such as 0.8; got {target!r}.")
    if not relative and (effects is None or data.log):
        raise DataError(f"Absolute effects need their sizes in {option('effects')}, and no logarithm.")
    sizes = np.unique(np.asarray(_LIFTS if effects is None else as_tuple(effects), float))
    if not sizes.size or not np.isfinite(sizes).all() or (relative and sizes.min() <= -1):
        raise DataError(f"{option('effects')} must be numbers, such as 0.05 for 5%; got {effects!r}.")
    result = _run(
        checks.power,
        method,
        _before_treatment(data),
        seed,
        effects=np.log1p(sizes) if data.log else sizes,
        durations=lengths,
        candidates=_candidate_masks(candidates, data),
        relative=relative and not data.log,
        starts=min(starts, history),
        min_history=min_history,
        target=target,
    )
    _require(result, data, result.windows.any())
    if data.log:
        result = dataclasses.replace(
            result, effects=sizes, minimum_detectable=np.expm1(result.minimum_detectable)
        )
    return design.power(result, method, data, relative=relative, target=target)
