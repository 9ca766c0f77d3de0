"""What the table says about the season and the family, and the cells that a family cannot take."""

import numpy as np

from jaxcausal.audit.counts import are_counts, are_small_counts
from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.core.method import replaced
from jaxcausal.methods.structural.method import StructuralImpact
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request

_WEEKS_A_YEAR = 365.25 / 7


def prepare(method: StructuralImpact, data: Dataset, request: Request) -> tuple[StructuralImpact, Dataset]:
    season = data.timeline.season or (_WEEKS_A_YEAR if data.timeline.period == "week" else 1)
    is_offered = season > 1 and data.history >= 2 * season and not method.terms
    # The columns that the method names have been read, beside any others that were asked for.
    method = replaced(method, calendar=(float(season),) * is_offered, covariates=None)
    if method.family is None and not method.trials:
        is_counted = are_counts(data) if method.exposure else are_small_counts(data)
        method = replaced(method, family="negative_binomial" if is_counted else "gaussian")
    if method.has_counts and data.log:
        raise DataError(f"A family of counts has a link of its own. Leave out {option('log', True)}.")
    _refuse_impossible_cells(method, data)
    return method, data


def _refuse_impossible_cells(method: StructuralImpact, data: Dataset) -> None:
    y, name = data.outcome, method.exposure or method.trials
    size = np.broadcast_to(data.covariates[name] if name else 1.0, y.shape)
    problems = {f"has no positive {quoted(name)}": ~((size > 0) | (size == 0) & (y == 0))}
    if method.has_counts:
        problems |= {"is negative": y < 0, "is not a whole number": y != np.round(y)}
    if method.family_name == "binomial":
        problems[f"is above its trials, {quoted(name)}" if name else "is above 1, with no trials"] = y > size
        problems[f"has a {quoted(name)} that is not whole"] = size != np.round(size)
    for problem, cells in problems.items():
        for time, unit in np.argwhere(cells & ~np.isnan(y))[:1]:
            raise DataError(
                f"The outcome {data.cell(time, unit)}, {y[time, unit]:g}, {problem}. Correct it, leave it "
                f"empty, or choose another family than {method.family_name}."
            )
