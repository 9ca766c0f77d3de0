"""A simulation study as a joblib loop, and many series as a loop of `analyze` calls."""

import time
import warnings

import numpy as np
import pandas as pd

COLUMNS = {"outcome": "sales", "time": "date", "start": "2024-04-10"}


def joblib_fits(outcomes, designs, cores):
    """Seconds a fit once the workers have started, and the maxima. It need not simulate or score."""
    from joblib import Parallel, delayed

    from bench.peers.transfer import statsmodels_fit

    with Parallel(cores) as parallel:
        parallel(delayed(statsmodels_fit)(outcomes[0, :20], designs[0, :20]) for _ in range(2 * cores))
        began = time.perf_counter()
        maxima = parallel(map(delayed(statsmodels_fit), outcomes, designs))
    return (time.perf_counter() - began) / len(maxima), np.array(maxima)


def products(count, stores):
    """120 days of each product's sales in each store, with a weekly season."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    common = 100 + 0.3 * rng.normal(size=(count, len(days), 1)).cumsum(axis=1)
    sales = common + 3 * np.sin(np.arange(len(days)) * 2 * np.pi / 7)[:, None]
    labels = [f"p{i}" for i in range(count)], days, [f"s{i}" for i in range(stores)]
    index = pd.MultiIndex.from_product(labels, names=["product", "date", "store"])
    return pd.DataFrame(
        {"sales": (sales + rng.normal(size=(count, len(days), stores))).ravel()}, index
    ).reset_index()


def _columns(stores):
    return COLUMNS | ({"unit": "store", "treated": "s0"} if stores > 1 else {})


def _twice(run):
    """The seconds of a first run and of a second, and the effects."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            effects = run()
        seconds.append(time.perf_counter() - began)
    return seconds, [float(x) for x in effects]


def in_a_loop(count, stores):
    import jaxcausal as jc

    parts = [part for _, part in products(count, stores).groupby("product", sort=False)]
    return _twice(lambda: [jc.analyze(x, **_columns(stores)).fit.effect.overall.value for x in parts])


def in_a_batch(count, stores):
    import jaxcausal as jc

    table = products(count, stores)
    return _twice(lambda: jc.analyze(table, **_columns(stores), by="product").to_frame()["value"])
