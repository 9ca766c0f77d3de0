"""An outcome of small counts, for which a model of counts suits better than normal errors."""

from typing import Any

import numpy as np

from jaxcausal.core.errors import option
from jaxcausal.core.registry import describe, offering
from jaxcausal.reading.dataset import Dataset

_SMALL = 30  # The treated units' total at one time.
_FEWEST_TIMES = 12


def are_counts(data: Dataset) -> bool:
    known = data.outcome[~np.isnan(data.outcome)]
    return not data.log and bool(np.all((known >= 0) & (known == np.round(known))))


def are_small_counts(data: Dataset) -> bool:
    history = data.outcome[: data.history, data.ever_treated].sum(axis=1)
    history = history[~np.isnan(history)]
    return len(history) >= _FEWEST_TIMES and 0 < history.mean() <= _SMALL and are_counts(data)


def findings(data: Dataset, method: Any) -> list[str]:
    treated = data.treatment[:, data.ever_treated] != 0
    if (
        describe(method).models_counts(method)
        or (treated != treated[:, :1]).any()
        or not are_small_counts(data)
    ):
        return []
    (name, cls), *_ = offering(lambda other: other.exposure).items()
    return [
        "The outcome is small counts, whose noise is skewed and falls with their level, which this analysis "
        f'ignores. For a rate ratio from a model of counts, use {cls} with family="negative_binomial" '
        f"(--method {name} --set family=negative_binomial), and "
        f"{option('exposure')} if the population at risk changes."
    ]
