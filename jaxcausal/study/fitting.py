"""A table's fit and its calibration, run at the table's size class by programs that are kept."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcausal.cache.keys import is_ours
from jaxcausal.cache.programs import kept_programs
from jaxcausal.checks.calibration import Calibrated, in_turn
from jaxcausal.checks.calibration.pooling import Calibration, is_enough
from jaxcausal.core import padding
from jaxcausal.core.method import Method, level_of, replaced
from jaxcausal.core.panel import checked_mask, no_gaps
from jaxcausal.core.registry import describe
from jaxcausal.core.waiting import waiting
from jaxcausal.reading.arrays import to_numpy, to_numpy_panel
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.options import key_of
from jaxcausal.reading.precision import double_precision, origin_of, shifted
from jaxcausal.report.calibration import too_few

_RISK = "On real data such intervals are often too narrow."


class _Job:
    """A method and a table as the programs take them. Use within `double_precision`."""

    def __init__(self, method: Method, data: Dataset, seed: int):
        self.origin = origin_of(method, data)
        self.real, self.key = to_numpy_panel(data, self.origin), key_of(seed)
        inner = method.method if describe(method).wrapped else method  # type: ignore[attr-defined]
        self.is_ours = is_ours(type(method)) and is_ours(type(inner))  # Another's may read the panel's shape.
        self.compilation = describe(method).compilation
        axes = self.compilation.padded_axes(method, self.real) if self.is_ours else ()
        self.panel = padding.to_size_class(self.real, axes) if self.is_ours else jax.device_put(self.real)
        self.allowed = np.arange(self.panel.outcome.shape[1]) < len(data.units)
        self.is_complete = self.is_ours and not np.isnan(data.outcome).any()
        if option := describe(method).donors:
            if (mask := getattr(method, option)) is not None:
                self.allowed[: len(data.units)] = checked_mask(mask, len(data.units))
            # With its donors as a mask, the method compiles to the program that its placebos need too.
            method = replaced(method, **{option: self.allowed})
        self.method = method

    @contextlib.contextmanager
    def running(self, task: str, meanwhile: Callable[[], Any] | None = None) -> Iterator[None]:
        least = self.compilation.least_optimisation(self.method) if self.is_ours else 2
        with (
            waiting(task),
            jax.debug_nans(False),  # Padding and placebos are made of NaN.
            no_gaps(self.is_complete),
            kept_programs(
                self.panel.outcome.size, least=least, variant=self.is_complete, meanwhile=meanwhile
            ),
        ):
            yield

    def precompile(self) -> None:
        in_turn.precompile(self.method, self.panel, self.allowed)


def fit_table(method: Method, data: Dataset, seed: int, calibrate: bool | None) -> Any:
    with double_precision():
        job = _Job(method, data, seed)
        needs_placebos = not describe(method).calibrated and not _reason_uncalibrated(method, calibrate)
        with job.running("Fitting", job.precompile if needs_placebos else None):
            fit = to_numpy(job.method.fit(job.panel, job.key))
    fit = padding.trimmed_fit(method, fit, job.real, job.panel) if job.is_ours else fit
    return shifted(fit, job.origin)


def _reason_uncalibrated(method: Method, wanted: bool | None) -> str | None:
    """Why no placebos are fitted."""
    if wanted is not None:
        return None if wanted else f"calibration was switched off. {_RISK}"
    if (is_slow := describe(method).is_slow) and is_slow(method):
        return f"that takes some forty more fits. {_RISK} Pass calibrate=True (--calibrate) to run them."
    return None


def as_judged(method: Method, calibrate: bool | None = None) -> Method:
    """The method whose `overall` has the interval that a verdict would have."""
    description = describe(method)
    if description.estimand:
        method = replaced(method, **{description.estimand: "att"})
    return method if description.calibrated or _reason_uncalibrated(method, calibrate) else Calibrated(method)


def calibration_of(
    method: Method, fit: Any, data: Dataset, seed: int, wanted: bool | None
) -> Calibration | str:
    """A study's calibration, or the reason why it has none."""
    if describe(method).calibrated:
        found = Calibration(fit.effect, fit.unit_effects, fit.placebos, fit.df, fit.cell_average)
    elif reason := _reason_uncalibrated(method, wanted):
        return reason
    else:
        with double_precision():
            job = _Job(method, data, seed)
            with job.running("Fitting placebos"):
                found = in_turn.calibrate_fit(
                    job.method, job.panel, job.allowed, job.key, shifted(fit, -job.origin)
                )
        kept = padding.kept_axes(job.real, job.panel)
        found = shifted(padding.trimmed(to_numpy(found), kept, {"unit_effects": "unit"}), job.origin)
    count, level = int(found.placebos), level_of(method)
    return found if is_enough(count, level) else too_few(count, level)
