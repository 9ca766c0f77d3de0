"""C-ARIMA on the paper's design beside statsforecast: at the true order, and searching among 96."""

from functools import partial

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.races import Race, Verdict
from jaxcausal.core.workers import core_count
from jaxcausal.simulate.arima import causal_arima

KEY = jax.random.key(0)
TIMES, START = 1095, 911
TRUE_TERMS = (1, 1, 1, 1)
GIVEN = jc.CausalArima(order=(1, 0, 1), seasonal=(1, 0, 1, 7))
PLUG_IN = jc.CausalArima(order=(1, 0, 1), seasonal=(1, 0, 1, 7), inference="mle")
SEARCH = jc.CausalArima(period=7, differences=(0, 0))


def panels(count, scale=1):
    def simulate(key):
        return causal_arima(key, times=TIMES * scale, start=START * scale).panel

    return jax.device_get(jax.jit(jax.vmap(simulate))(jax.random.split(KEY, count)))


def peer_series(batch):
    """Each panel's outcome and covariates, as statsforecast takes them."""
    return list(
        zip(batch.outcome[..., 0], np.concatenate(list(batch.covariates.values()), axis=2), strict=True)
    )


def time_peer(pool, function, tasks):
    """Warm seconds for all tasks, and an array for each thing that a task returns."""
    list(pool.map(function, tasks[:1] * 2 * core_count()))
    seconds, scores = common.timed(lambda: list(pool.map(function, tasks)))
    return seconds, *np.transpose(scores)


def _ours(method, batch, count):
    fits = jc.fit_many(method, common.first(batch, count), KEY)
    assert np.all(np.asarray(fits.status) == 0)
    return fits


def given_order(method, scale):
    count = 128 if scale == 1 else 32
    batch = panels(count, scale)

    def theirs(pool):
        from bench.peers import arima as peer

        tasks = [(y, x, START * scale, TRUE_TERMS, True) for y, x in peer_series(batch)]
        seconds, log_likelihoods, *_ = time_peer(pool, peer.fit, tasks)
        return seconds / count, log_likelihoods

    def judge(fits, log_likelihoods):
        gains = np.asarray(fits.log_likelihood) - log_likelihoods
        assert np.nanmin(gains) > -1e-3, f"A log-likelihood is {-np.nanmin(gains):.2g} below the peer's."
        return Verdict(f"log-likelihoods within {np.nanmax(np.abs(gains)):.1g}")

    return Race("statsforecast, tuned", count, partial(_ours, method, batch), theirs, judge)


def order_search(_):
    """We fit every candidate by exact likelihood. The peer fits some, approximately."""
    count = 12
    batch = panels(count)

    def theirs(pool):
        from bench.peers import arima as peer

        seconds, _, bic = time_peer(
            pool, peer.search_stepwise, [(y, x, START) for y, x in peer_series(batch)]
        )
        return seconds / count, bic

    def judge(fits, bic):
        excess = bic - np.asarray(fits.bic)
        assert excess.min() > -0.01, f"A BIC is {-excess.min():.2g} above the peer's."
        return Verdict(f"BIC no higher; lower on {np.sum(excess > 0.01)} of {count}")

    return Race("statsforecast `AutoARIMA`", count, partial(_ours, SEARCH, batch), theirs, judge)


RACES = {
    'C-ARIMA, `"mle"`': partial(given_order, PLUG_IN),
    "C-ARIMA, default": partial(given_order, GIVEN),
    "C-ARIMA, search of 96 orders": order_search,
}
