"""Small staggered panels that share one shape, so that each method compiles once."""

import jax
import numpy as np
import pandas as pd

import jaxcausal as jc

KEY, TIMES, UNITS = jax.random.key(0), 14, 24
STARTS = {0: 8, 1: 8, 2: 8, 3: 11, 4: 11}


def treatment(starts=STARTS, times=TIMES, units=UNITS):
    return np.arange(times)[:, None] >= np.array([starts.get(unit, times) for unit in range(units)])


def outcomes(seed=0, factor=1.0):
    rng = np.random.default_rng(seed)
    interaction = factor * rng.normal(size=(TIMES, 1)).cumsum(axis=0) * rng.normal(size=UNITS)
    return (
        5
        + rng.normal(size=(TIMES, 1))
        + rng.normal(size=UNITS)
        + interaction
        + 0.3 * rng.normal(size=(TIMES, UNITS))
    )


def simple(method, outcome, treated, covariates=None):
    fit = method.fit(jc.Panel(outcome, treated, covariates), KEY)
    assert fit.ok, jc.Status(fit.status)
    return float(fit.aggregates["simple"].value)


def as_table(outcome, treated, **columns):
    index = pd.MultiIndex.from_product(
        [range(2000, 2000 + len(outcome)), range(outcome.shape[1])], names=["year", "unit"]
    )
    values = {"y": outcome, "on": treated, **columns}
    return pd.DataFrame(
        {k: np.broadcast_to(x, outcome.shape).ravel() for k, x in values.items()}, index
    ).reset_index()


def analyze(table, method, **options):
    return jc.analyze(table, method, outcome="y", time="year", unit="unit", treatment="on", **options)
