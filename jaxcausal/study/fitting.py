"""A table's fit and its calibration, run at the table's size class by programs that are kept."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcausal.cache.keys import is_ours
from jaxcausal.cache.programs import kept_programs
from jaxcausal.checks.calibration import Calibrated, in_turn
from jaxcausal.checks.calibration.pooling import Calibration, is_enough
from jaxcausal.core import padding
from jaxcausal.core.errors import DataError, option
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


class Job:
    """A method and a table as the programs take them. Use within `double_precision`.

    Where the method allows, the table is padded to the size class of `shape`, by default its own.
    """

    def __init__(self, method: Method, data: Dataset, seed: int, shape: Sequence[int] | None = None):
        self.given, self.origin = method, origin_of(method, data)
        self.real, self.key = to_numpy_panel(data, self.origin), key_of(seed)
        inner = method.method if describe(method).wrapped else method  # type: ignore[attr-defined]
        self.is_ours = is_ours(type(method)) and is_ours(type(inner))  # Another's may read the panel's shape.
        self.compilation = describe(method).compilation
        axes = self.compilation.padded_axes(method, self.real) if self.is_ours else ()
        self.panel = (
            padding.to_size_class(self.real, axes, shape) if self.is_ours else jax.device_put(self.real)
        )
        self.allowed = np.arange(self.panel.outcome.shape[1]) < len(data.units)
        self.is_complete = self.is_ours and not np.isnan(data.outcome).any()
        if donors := describe(method).donors:
            if (mask := getattr(method, donors)) is not None:
                self.allowed[: len(data.units)] = checked_mask(mask, len(data.units))
            # With its donors as a mask, the method compiles to the program that its placebos need too.
            method = replaced(method, **{donors: self.allowed})
        self.method = method

    @contextlib.contextmanager
    def running(
        self, task: str, meanwhile: Callable[[], Any] | None = None, least: int = 0
    ) -> Iterator[None]:
        least = max(least, self.compilation.least_optimisation(self.method) if self.is_ours else 2)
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

    def real_fit(self, fit: Any) -> Any:
        """From the programs' terms to the table's."""
        fit = padding.trimmed_fit(self.given, fit, self.real, self.panel) if self.is_ours else fit
        return shifted(fit, self.origin)

    def real_calibration(self, found: Calibration) -> Calibration:
        kept = padding.kept_axes(self.real, self.panel)
        return shifted(padding.trimmed(found, kept, {"unit_effects": "unit"}), self.origin)


def fit_table(method: Method, data: Dataset, seed: int, calibrate: bool | None) -> Any:
    with double_precision():
        job = Job(method, data, seed)
        with job.running("Fitting", job.precompile if needs_placebos(method, calibrate) else None):
            return job.real_fit(to_numpy(job.method.fit(job.panel, job.key)))


def needs_placebos(method: Method, calibrate: bool | None) -> bool:
    """Beyond those that the method fits itself."""
    return not describe(method).calibrated and not _reason_uncalibrated(method, calibrate)


def check_clustering(method: Method, data: Dataset, calibrate: bool | None) -> None:
    """Any method allows for clusters once it is calibrated."""
    description = describe(method)
    if (
        data.clusters is not None
        and not description.allows_for_clusters(method)
        and not needs_placebos(method, calibrate)
    ):
        raise DataError(
            f"The intervals of {description.title} allow for {option('cluster')} only when they are "
            f"calibrated. Pass {option('calibrate', True)}."
        )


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
    return Calibrated(method) if needs_placebos(method, calibrate) else method


def calibration_of(
    method: Method, fit: Any, data: Dataset, seed: int, wanted: bool | None
) -> Calibration | str:
    """A study's calibration, or the reason why it has none."""
    if describe(method).calibrated:
        return usable(Calibration.of(fit), method)
    if reason := _reason_uncalibrated(method, wanted):
        return reason
    with double_precision():
        job = Job(method, data, seed)
        with waiting("Fitting placebos", logged=in_turn.is_large(job.panel)), job.running("Fitting placebos"):
            found = in_turn.calibrate_fit(
                job.method, job.panel, job.allowed, job.key, shifted(fit, -job.origin)
            )
    return usable(job.real_calibration(to_numpy(found)), method)


def usable(found: Calibration, method: Method) -> Calibration | str:
    """Or else the reason why it is not."""
    count, level = int(found.placebos), level_of(method)
    return found if is_enough(count, level) else too_few(count, level)
