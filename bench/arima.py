"""C-ARIMA on the paper's design: speed beside statsforecast, first calls, long seasons and coverage."""

import jax
import numpy as np
from scipy import signal

import jaxcausal as jc
from bench import common
from jaxcausal.batching import core_count, map_batch
from jaxcausal.simulate.arima import causal_arima

KEY = jax.random.key(0)
START = 911
HORIZONS = np.array([31, 92, 184])
TRUE_ORDER = {"order": (1, 0, 1), "seasonal": (1, 0, 1, 7)}
SEARCH = jc.CausalArima(period=7, differences=(0, 0), inference="mle")


def _panels(count):
    return jax.jit(jax.vmap(causal_arima))(jax.random.split(KEY, count)).panel


def _peer(panels, candidates, forecast):
    """Seconds, and the log-likelihood and BIC of each (series, candidate)."""
    from bench.peers import arima as arima_peer

    covariates = np.concatenate(list(panels.covariates.values()), axis=2)
    series = zip(np.asarray(panels.outcome[..., 0]), covariates, strict=True)
    tasks = [(y, x, START, terms, forecast) for y, x in series for terms in candidates]
    with common.peer_pool() as pool:
        list(pool.map(arima_peer.fit, tasks[:1] * 4 * core_count()))
        seconds, scores = common.timed(lambda: list(pool.map(arima_peer.fit, tasks)))
    return seconds, *np.reshape(scores, (len(covariates), -1, 2)).transpose(2, 0, 1)


def batched(count=128):
    panels = _panels(count)
    peer_seconds, peer_likelihood, _ = _peer(panels, [(1, 1, 1, 1)], forecast=True)
    rows = [["statsforecast", count / peer_seconds, 1.0, 0.0]]
    for inference in ("mle", "laplace"):
        method = jc.CausalArima(**TRUE_ORDER, inference=inference)
        seconds, fits = common.warm(lambda method=method: jc.fit_many(method, panels, KEY))
        assert fits.ok.all()
        worst = float(np.nanmin(fits.log_likelihood - peer_likelihood[:, 0]))
        rows.append([inference, count / seconds, peer_seconds / seconds, worst])
    common.print_table(["route", "fits a second", "ratio", "least log-likelihood gain"], rows)


def search(count=2):
    """Every one of the same 96 candidates, by exact likelihood on both sides."""
    panels = _panels(count)
    peer_seconds, peer_likelihood, peer_bic = _peer(panels, SEARCH.family.terms, forecast=False)
    seconds, fits = common.warm(lambda: jc.fit_many(SEARCH, panels, KEY), repeats=1)
    gains = np.asarray(fits.candidates.log_likelihood[:, 0]) - peer_likelihood
    common.print_table(
        [
            "seconds a search",
            "statsforecast",
            "ratio",
            "winner's BIC less the peer's",
            "candidates better",
            "worse",
        ],
        [
            [
                seconds / count,
                peer_seconds / count,
                peer_seconds / seconds,
                float(np.max(fits.bic - np.nanmin(peer_bic, axis=1))),
                int(np.sum(gains > 0.01)),
                int(np.sum(gains < -0.01)),
            ]
        ],
    )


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
    _print_first_calls("_first_on_design", {"given order": [TRUE_ORDER], "search": [{"period": 7}]})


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
    covered, ok = map_batch(_covers, jc.CausalArima(**TRUE_ORDER), jax.random.split(KEY, runs))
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


if __name__ == "__main__":
    common.main(batched, search, first, weekly, daily, daily_gaps, coverage)
