"""What a synthetic control takes from the table, what it leaves out, and the notices that say so."""

from typing import Any

import numpy as np

from jaxcausal.core.errors import DataError, listing, quoted
from jaxcausal.core.method import replaced
from jaxcausal.methods.synth.predictors import Window, label
from jaxcausal.reading import names
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.omissions import without_covariates
from jaxcausal.reading.request import Request


def prepare_donors(method: Any, data: Dataset, _: Request) -> tuple[Any, Dataset]:
    if method.donors is not None and len(method.donors) == len(data.units):
        chosen = [
            unit for unit, allowed in zip(data.units, np.asarray(method.donors), strict=True) if allowed
        ]
        data = data.with_notices(f"The mask of donors follows the units' sorted order: {listing(chosen)}.")
    return method, data


def prepare(method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
    data = without_covariates(data, request.covariates, "A synthetic control matches outcomes only")
    return prepare_donors(method, data, request)


def prepare_classic(method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
    """Turn the predictors' columns and times into covariates and rows."""
    if not method.predictors:
        return prepare(method, data, request)
    named = [column for column, *_ in method.predictors]
    unused = [column for column in request.covariates if column not in named]
    data = without_covariates(data, unused, "A synthetic control matches its predictors only")
    used = data.ever_treated | (True if method.donors is None else np.resize(method.donors, len(data.units)))
    sources = []
    for predictor in method.predictors:
        column, what = predictor[0], f"predictor {quoted(label(predictor))}"
        if column in data.factors:
            raise DataError(f"The {what} is text. Write it as a number, or as a column of 0 and 1.")
        first, last = _rows(predictor[1:], data, what)
        if is_outcome := column not in data.covariates:
            names.find(column, [data.outcome_name], "outcome")
        else:
            values = np.broadcast_to(data.covariates[column], data.outcome.shape)[first : last + 1]
            if (lacking := np.isnan(values).all(axis=0) & used).any():
                raise DataError(
                    f"The {what} has no value for "
                    f"{listing([data.units[x] for x in np.flatnonzero(lacking)], 4)}. Fill one in, widen its "
                    "window, or leave those units out."
                )
        if last >= data.history:
            data = data.with_notices(
                f"For the units that start earliest, the window of the {what} ends at their start."
            )
        sources.append((None if is_outcome else column, first, last))
    rows = *sources, _rows(method.loss_window, data, "loss_window")
    return prepare_donors(replaced(method, rows=rows), data, request)


def _rows(window: Window, data: Dataset, what: str) -> tuple[int, int]:
    timeline, latest = data.timeline, int((data.treatment != 0).argmax(axis=0).max()) or len(data.outcome)
    span = f"The times before treatment run from {timeline.label(0)} to {timeline.label(latest - 1)}."
    try:
        first = 0 if window[0] is None else timeline.locate(window[0], "start")[0]
        last = latest - 1 if window[1] is None else timeline.locate(window[1], "end")[0]
    except DataError:
        raise DataError(f"The window of the {what} is not among the data's times. {span}") from None
    if not first <= last < latest:
        problem = "reaches into the treatment" if last >= latest else "holds no time"
        raise DataError(f"The window of the {what} {problem}. {span}")
    return first, last
