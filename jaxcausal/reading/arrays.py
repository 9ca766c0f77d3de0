"""The crossing between labelled NumPy data and the array layer."""

from typing import Any

import jax
import numpy as np

from jaxcausal.core.errors import DataError, FitError, quoted
from jaxcausal.core.panel import Panel, with_arrays
from jaxcausal.core.status import MIN_PRE_PERIOD, Status
from jaxcausal.reading.dataset import Dataset


def to_numpy(tree: Any) -> Any:
    """NumPy leaves stay float64 after the block, which JAX arrays would not."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def to_panel(data: Dataset, origin: float = 0.0) -> Panel:
    """Call within `double_precision`."""
    return jax.device_put(to_numpy_panel(data, origin))


def to_numpy_panel(data: Dataset, origin: float = 0.0) -> Panel:
    """Call within `double_precision`. The outcome is measured from `origin`."""
    arrays = {
        "outcome": np.where(data.lingering, np.nan, data.outcome - origin),
        **{name: getattr(data, name) for name in ("treatment", "covariates", "weights", "clusters")},
    }
    dtype = jax.dtypes.canonicalize_dtype(float)
    return with_arrays(None, **jax.tree.map(lambda x: np.asarray(x, dtype), arrays))


def raise_for_status(result: Any, data: Dataset) -> None:
    """Turn a bad `status` and its `culprit` into an error that names the covariate, unit or time."""
    status, culprit = Status(int(result.status)), int(result.culprit)
    if status is Status.OK:
        return
    if status in (Status.NOT_CONVERGED, Status.NUMERICAL_FAILURE):
        raise FitError(status.message, status.name.lower())
    if status is Status.SHORT_PRE_PERIOD and culprit >= 0:
        # A method that needs one history for all the treated units names the first, whoever cut it short.
        short = data.ever_treated & (data.histories < MIN_PRE_PERIOD)
        culprit = int(short.argmax()) if short.any() and not short[culprit] else culprit
    if status is Status.UNEQUAL_TREATMENT_TIMES:
        units = np.flatnonzero(data.ever_treated)
        _, schedules, counts = np.unique(
            data.treatment[:, units] != 0, axis=1, return_inverse=True, return_counts=True
        )
        culprit = int(units[np.lexsort((counts[schedules.ravel()], data.histories[units] > 0))[0]])
    known: dict[str | None, Any] = {
        "covariate": sorted(data.covariates),
        "unit": data.units,
        "time": data.timeline.labels if status.about == "time" else (),
    }
    names = known.get(status.about, ())
    name = str(names[culprit]) if 0 <= culprit < len(names) else None
    message = status.describe(name)
    if status is Status.MISSING_COVARIATE and name in data.covariates:
        for time, unit in np.argwhere(np.isnan(data.covariates[name]) & ~np.isnan(data.outcome))[:1]:
            who = f" for unit {quoted(data.units[unit])}" if len(data.units) > 1 else ""
            message += f" The first gap is at time {data.timeline.label(time)}{who}."
    raise DataError(message)
