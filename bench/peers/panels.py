"""The panel estimators in panelkit and diff-diff. Worker processes import this, and so no JAX."""

import time
import warnings

import numpy as np


def panelkit_fits(outcomes, start, name, options):
    """The first unit is treated. Gives the seconds, and each fit's estimate and standard error."""
    import panelkit

    model, panels = getattr(panelkit, name)(**options), np.ascontiguousarray(outcomes.swapaxes(1, 2))
    begin = time.perf_counter()
    if hasattr(model, "fit_many") and "inference" not in options:
        found = [(value, np.nan) for value in model.fit_many(panels, [0], start)]
    else:
        found = [(fit.att, fit.se or np.nan) for fit in (model.fit(panel, [0], start) for panel in panels)]
    return time.perf_counter() - begin, found


def panelkit_intervals(outcomes, start, treated, name):
    """Estimates and their bounds, by placebos or, where its synthetic DiD can, by the jackknife."""
    import panelkit

    inference = "jackknife" if name == "SyntheticDiD" and len(treated) > 1 else "placebo"
    model = getattr(panelkit, name)(inference=inference)
    fits = [model.fit(np.ascontiguousarray(outcome.T), treated, start) for outcome in outcomes]
    return np.array([(fit.att, *fit.ci) for fit in fits]).T


def diff_diff_fits(outcomes, starts, covariate):
    """The simple average and the event study. Building the long table is not timed."""
    import pandas as pd
    from diff_diff import CallawaySantAnna

    seconds, found, (times, units) = 0, [], outcomes.shape[1:]
    for outcome in outcomes:
        columns = {"first": np.where(starts < times, starts, 0), "unit": np.arange(units), "x": covariate}
        frame = pd.DataFrame({name: np.tile(x, times) for name, x in columns.items() if x is not None})
        frame = frame.assign(y=outcome.ravel(), time=np.repeat(np.arange(times), units))
        begin = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fit = CallawaySantAnna().fit(
                frame, "y", "unit", "time", "first", None if covariate is None else ["x"]
            )
            fit.aggregate("event_study")
        seconds += time.perf_counter() - begin
        found.append((fit.overall_att, fit.overall_se))
    return seconds, found
