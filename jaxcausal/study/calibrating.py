"""A study's calibration, or the reason why it has none."""

from typing import Any

from jaxcausal.checks.calibration.method import calibrate_fit
from jaxcausal.checks.calibration.pooling import Calibration, is_enough
from jaxcausal.core.method import Method, level_of
from jaxcausal.core.registry import describe
from jaxcausal.reading.arrays import double_precision, to_numpy, to_panel
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.options import key_of
from jaxcausal.report.calibration import too_few

_RISK = "On real data such intervals are often too narrow."


def calibration_of(
    method: Method, fit: Any, data: Dataset, seed: int, wanted: bool | None
) -> Calibration | str:
    description = describe(method)
    if description.calibrated:
        found = Calibration(fit.effect, fit.unit_effects, fit.placebos, fit.df)
    elif wanted is not None and not wanted:
        return f"calibration was switched off. {_RISK}"
    elif wanted is None and description.is_slow and description.is_slow(method):
        return f"that takes some forty more fits. {_RISK} Pass calibrate=True (--calibrate) to run them."
    else:
        with double_precision():
            found = to_numpy(calibrate_fit(method, to_panel(data), key_of(seed), fit))
    return (
        found
        if is_enough(int(found.placebos), level_of(method))
        else too_few(int(found.placebos), level_of(method))
    )
