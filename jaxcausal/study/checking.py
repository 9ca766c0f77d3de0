"""The checks on labelled data: options by name, statuses as messages."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from jaxcausal import audit, checks
from jaxcausal.core.errors import DataError, counted, option
from jaxcausal.core.method import Method
from jaxcausal.core.status import Status
from jaxcausal.reading.arrays import raise_for_status, to_numpy, to_panel
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.names import find
from jaxcausal.reading.options import counts, key_of, whole_number
from jaxcausal.reading.precision import double_precision, origin_of
from jaxcausal.reading.request import as_tuple
from jaxcausal.report import sensitivity as wording
from jaxcausal.report.checks import design, placebos
from jaxcausal.report.checks.check import Check
from jaxcausal.study import sensitivity as trends
from jaxcausal.study.fitting import as_judged

_DEALS = 199
_LIFTS = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3)


def window_options(data: Dataset, starts: int, **lengths: int | None) -> dict[str, Any]:
    """The options that place false starts. More starts than times would only be skipped."""
    return {"starts": min(whole_number(option("starts"), starts), max(data.history, 1)), **counts(**lengths)}


def _run(check: Callable[..., Any], method: Method, data: Dataset, seed: int, **options: Any) -> Any:
    with double_precision():
        # A lift is a share of the level.
        origin = 0.0 if options.get("relative") else origin_of(method, data)
        return to_numpy(check(method, to_panel(data, origin), key_of(seed), **options))


def with_origin(check: Check, method: Method, data: Dataset, seed: int) -> Check:
    """With what its page says of the data."""
    return dataclasses.replace(check, _findings=tuple(audit.before_fit(data, method)), _data=data, _seed=seed)


def _require(result: Any, data: Dataset, anything: bool) -> None:
    """Too few placebos is only a warning, as long as there is `anything` to show."""
    if not (result.status == Status.TOO_FEW_PLACEBOS and anything):
        raise_for_status(result, data)


def _require_controls(data: Dataset, purpose: str) -> None:
    if data.ever_treated.all():
        raise DataError(f"{purpose} needs control units, and these data have none. Use placebos in time.")


def _require_history(data: Dataset, duration: int | None, min_history: int | None) -> None:
    history = data.history
    needed = (min_history or (history + 1) // 2) + (duration or 1)
    if history < max(needed, 2):
        raise DataError(
            f"The history of {counted(history, data.timeline.period)} is too short for a false start, which "
            f"needs {max(needed, 2):,}. Add earlier data, shorten the duration or lower "
            f"{option('min_history')}."
        )


def placebo_in_space(
    method: Method,
    data: Dataset,
    seed: int,
    *,
    draws: int | None = None,
    max_pre_error: float | None = None,
    **running: Any,
) -> Check:
    if max_pre_error is not None and not max_pre_error > 0:
        raise DataError(f"{option('max_pre_error')} must be above 0, such as 5; got {max_pre_error!r}.")
    _require_controls(data, "A placebo in space")
    if draws is None and data.ever_treated.sum() > 1:
        draws = _DEALS
    options = counts(draws=draws) | {"max_pre_error": max_pre_error}
    result = _run(checks.placebo_in_space, method, data, seed, **options, **running)
    _require(result, data, result.used.any())
    return placebos.placebo_in_space(result, method, data)


def leave_one_out(method: Method, data: Dataset, seed: int, **running: Any) -> Check:
    _require_controls(data, "Leaving one out")
    result = _run(checks.leave_one_out, method, data, seed, **running)
    raise_for_status(result, data)
    return placebos.leave_one_out(result, method, data)


def placebo_in_time(
    method: Method,
    data: Dataset,
    seed: int,
    *,
    starts: int = 50,
    duration: int | None = None,
    min_history: int | None = None,
    **running: Any,
) -> Check:
    options = window_options(data, starts, duration=duration, min_history=min_history)
    _require_history(data, options["duration"], options["min_history"])
    result = _run(checks.placebo_in_time, method, data, seed, **options, **running)
    _require(result, data, result.used.any())
    return placebos.placebo_in_time(result, method, data)


def conformal(
    method: Method, data: Dataset, seed: int, *, permutations: int | None = None, constant: bool = False
) -> Check:
    result = _run(
        checks.conformal, method, data, seed, **counts(permutations=permutations), constant=constant
    )
    _require(result, data, True)
    return placebos.conformal(result, method, data)


def sensitivity(study: Any, *bounds: Any) -> Check:
    found = trends.sensitivity(study, *bounds)
    return Check(
        result=found,
        warnings=(),
        _title=f"Sensitivity to trends: effect on {study.data.outcome_name}",
        _finding=wording.sentence(study, found),
        _remarks=wording.remarks(study, found),
        _figures={"check": "sensitivity", "status": "ok", "level": study.level, "breakdown": found.breakdown},
        _frame=found.intervals,
        _shown=found.intervals,
        _draw=partial(wording.plot, study, found),
        _caption="The average effect's interval as the trends may differ more. A grey one includes zero.",
    )


def _candidate_masks(candidates: Iterable[Any] | None, data: Dataset) -> np.ndarray:
    if candidates is None:
        return data.ever_treated[None] if data.ever_treated.any() else np.eye(len(data.units), dtype=bool)
    sets = [frozenset(find(name, data.units, "unit") for name in as_tuple(x)) for x in as_tuple(candidates)]
    if not sets or not all(sets):
        raise DataError("Give at least one candidate, and at least one unit in each.")
    return np.array([np.isin(np.arange(len(data.units)), list(units)) for units in dict.fromkeys(sets)])


def before_treatment(data: Dataset) -> Dataset:
    """Shorter arrays make every fit quicker. The timeline is kept, to name times in messages."""
    end = data.history
    arrays = {name: getattr(data, name)[:end] for name in ("outcome", "treatment", "lingering")}
    covariates = {name: values[:end] for name, values in data.covariates.items()}
    return dataclasses.replace(data, covariates=covariates, cost=None, anticipated=None, arms={}, **arrays)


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
    calibrate: bool | None = None,
    **running: Any,
) -> Check:
    windows = window_options(data, starts, min_history=min_history)
    lengths = list(dict.fromkeys(whole_number(option("durations"), x) for x in as_tuple(durations)))
    why = ""
    if not lengths:
        lengths = [max(min(int(data.active.sum()) or data.history, data.history // 4), 1)]
        reason = "the real treatment's" if lengths[0] == data.active.sum() else "a quarter of the history"
        why = f"That duration is {reason}, as none was given in {option('durations')}. "
    _require_history(data, min(lengths), windows["min_history"])
    if not 0 < target < 1:
        raise DataError(f"{option('target')} must lie between 0 and 1, such as 0.8; got {target!r}.")
    if not relative and (effects is None or data.log):
        raise DataError(f"Absolute effects need their sizes in {option('effects')}, and no logarithm.")
    sizes = np.unique(np.asarray(_LIFTS if effects is None else as_tuple(effects), float))
    if not sizes.size or not np.isfinite(sizes).all() or (relative and sizes.min() <= -1):
        raise DataError(f"{option('effects')} must be numbers, such as 0.05 for 5%; got {effects!r}.")
    result = _run(
        checks.power,
        as_judged(method, calibrate),
        before_treatment(data),
        seed,
        effects=np.log1p(sizes) if data.log else sizes,
        durations=lengths,
        candidates=_candidate_masks(candidates, data),
        relative=relative and not data.log,
        target=target,
        **windows,
        **running,
    )
    _require(result, data, result.windows.any())
    if data.log:
        result = dataclasses.replace(
            result, effects=sizes, minimum_detectable=np.expm1(result.minimum_detectable)
        )
    return design.power(result, method, data, relative=relative, target=target, why=why)
