"""C-ARIMA beyond the speed table: first calls and coverage."""

import jax
import numpy as np
from scipy import signal

import jaxcausal as jc
from bench import common
from bench.races.arima import GIVEN, KEY, START
from jaxcausal.core.batching import map_batch
from jaxcausal.simulate.arima import causal_arima

HORIZONS = np.array([31, 92, 184])


def _first_call(method, panel):
    seconds, fit = common.timed(lambda: method.fit(panel, KEY))
    assert fit.ok, jc.Status(int(fit.status)).message
    return seconds


def _first_on_design(options):
    return _first_call(jc.CausalArima(**options), jax.block_until_ready(jax.jit(causal_arima)(KEY).panel))


def _first_on_long_season(period, cycles, missing, options):
    """A smooth season on AR(1) noise, treated for the last quarter of a cycle."""
    rng, time = np.random.default_rng(0), np.arange(period * cycles)
    outcome = 5 * np.sin(2 * np.pi * time / period) + signal.lfilter(
        [1], [1, -0.5], rng.normal(size=len(time))
    )
    outcome[rng.choice(time, missing, replace=False)] = np.nan
    panel = jc.Panel(outcome[:, None], time[:, None] >= len(time) - period // 4)
    return _first_call(jc.CausalArima(**options), panel)


def _print_first_calls(function, cases):
    rows = [[name, *common.in_fresh_process("bench.arima", function, *case)] for name, case in cases.items()]
    common.print_table(["first call", "seconds", "peak GB"], rows)


def first():
    _print_first_calls("_first_on_design", {"search, testing for differences": [{"period": 7}]})


def _long_season(period, cycles, gaps):
    given = {"order": (1, 0, 1), "seasonal": (0, 1, 1, period)}
    label, missing = (f"season {period}, 20 missing", 20) if gaps else (f"season {period}", 0)
    cases = {f"{label}, (1,0,1)(0,1,1)": [period, cycles, missing, given]}
    if not (gaps and period > 52):
        cases[f"{label}, search"] = [period, cycles, missing, {"period": period}]
    _print_first_calls("_first_on_long_season", cases)


def weekly():
    _long_season(52, 10, gaps=False)
    _long_season(52, 10, gaps=True)


def daily():
    _long_season(365, 5, gaps=False)


def daily_gaps():
    _long_season(365, 5, gaps=True)


def _covers(method, key):
    run = causal_arima(key)
    fit, last = method.fit(run.panel, key), START + HORIZONS - 1
    truth, average = run.effect.cumsum()[last] / HORIZONS, fit.effect.average
    return (average.lower[last] < truth) & (truth < average.upper[last]), fit.ok


def coverage(runs=4000):
    """Of the default 95% interval for the average effect. A failed fit counts as a miss."""
    covered, ok = map_batch(_covers, GIVEN, jax.random.split(KEY, runs))
    rows = [
        [
            count,
            *np.mean(covered[:count], axis=0).tolist(),
            (0.95 * 0.05 / count) ** 0.5,
            int(np.sum(~ok[:count])),
        ]
        for count in (1000, runs)
    ]
    common.print_table(["runs", "1 month", "3 months", "6 months", "Monte Carlo error", "failures"], rows)


def _covers_autoregression(method, item):
    outcome, start = item
    time = jax.numpy.arange(len(outcome))[:, None]
    fit = method.fit(jc.Panel(outcome[:, None], (time >= start) & (time < start + 20)), KEY)
    return (fit.effect.overall.lower < 0) & (fit.effect.overall.upper > 0)


def short_coverage(runs=2000, coefficients=(0.0, 0.6, 0.8, 0.9, 0.97)):
    """Of the default 95% interval for a 20-step average, on AR(1) series with no effect."""
    shocks, method = np.random.default_rng(0).normal(size=(runs, 520)), jc.CausalArima(order=(1, 0, 0))
    series = [signal.lfilter([1], [1, -ar], shocks)[:, 300:] for ar in coefficients]
    rows = [
        [
            start,
            *(
                float(map_batch(_covers_autoregression, method, (y, np.full(runs, start))).mean())
                for y in series
            ),
        ]
        for start in (25, 60, 200)
    ]
    common.print_table(["fitted times", *coefficients], rows)


if __name__ == "__main__":
    common.main(first, weekly, daily, daily_gaps, coverage, short_coverage)
