"""The Kalman engine beside statsmodels and ssfortran: 1,100 times, 5% missing, exactly diffuse starts."""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.peers import structural as peer
from bench.races import Race, Verdict, in_parts
from jaxcausal.core.batching import map_batch
from jaxcausal.core.workers import core_count
from jaxcausal.kernels import components as c

TIMES, FACTORS = 1100, 3


class Model(NamedTuple):
    """The noise's standard deviation comes first, as in statsmodels."""

    component: Callable
    sds: tuple
    options: dict

    def log_likelihood(self, sds, y):
        return jc.kernels.log_likelihood(self.component(sds).state_space(sds[0]), y[:, None])

    def series(self, count, times=TIMES):
        model = self.component(self.sds).state_space(self.sds[0], initial_sd=2.0)
        found = jax.vmap(lambda key: jc.kernels.simulate(model, key, times)[1][:, 0])(
            jax.random.split(jax.random.key(0), count)
        )
        return np.where(np.random.default_rng(0).uniform(size=found.shape) < 0.05, np.nan, found)


MODELS = {
    "weekly, 7 states": Model(
        lambda sd: c.level(sd[1]) + c.dummy_seasons(7, sd[2]),
        (1, 0.3, 0.05),
        {"level": "llevel", "seasonal": 7},
    ),
    "hourly, 25 states": Model(
        lambda sd: c.local_linear_trend(sd[1], sd[2]) + c.dummy_seasons(24, sd[3]),
        (1, 0.3, 0.01, 0.05),
        {"level": "lltrend", "seasonal": 24},
    ),
    "yearly, 19 states": Model(
        lambda sd: c.level(sd[1]) + c.dummy_seasons(7, sd[2]) + c.trigonometric_seasons(365.25, 6, sd[3]),
        (1, 0.3, 0.05, 0.02),
        {"level": "llevel", "seasonal": 7, "freq_seasonal": [{"period": 365.25, "harmonics": 6}]},
    ),
}
WEEKLY = MODELS["weekly, 7 states"]


def _no_lower(fits, theirs):
    gains = np.asarray(fits.log_likelihood)[: len(theirs)] - theirs
    assert np.all(fits.ok) and gains.min() > -1e-4, (
        f"A log-likelihood is {-gains.min():.2g} below the peer's."
    )
    return Verdict(
        "log-likelihood no lower" + f"; higher by {gains.min():,.0f} or more" * bool(gains.min() > 1)
    )


def likelihood(model, scale):
    """A call at a time, as an optimiser makes them, with both sides on one core."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # Before JAX starts its threads.
    series, sds = model.series(256 // scale, TIMES * scale), np.array(model.sds)
    one, inputs = jax.jit(partial(Model.log_likelihood, model)), jax.device_put([(sds, y) for y in series])

    def ours(count):
        return np.array([float(one(*pair)) for pair in inputs[:count]])

    def judge(ours, theirs):
        gap = np.abs(ours - theirs[0]).max()
        return Verdict("same values" if gap < 1e-6 else "the peer's diffuse start fails here")

    theirs = in_parts(peer.likelihoods, series, model.options, sds, repeats=3)
    return Race("statsmodels", len(series), ours, theirs, judge)


def _fits(model, series, count):
    return jc.inference.fit_structural(model.component(model.sds), series[:count].T)


def whole_fit(model, scale):
    series = model.series(16, TIMES * scale)
    few = series[: core_count() * (2 if scale == 1 else 1)]

    def judge(fits, sds):
        return _no_lower(
            fits, np.array([model.log_likelihood(*pair) for pair in zip(sds.T, few, strict=True)])
        )

    theirs = in_parts(peer.fits, few, model.options, repeats=1)
    return Race("statsmodels", len(series), partial(_fits, model, series), theirs, judge)


def batch(_):
    series = WEEKLY.series(1000)
    theirs = in_parts(peer.weekly_fit_many, series[:200], repeats=1)
    ours = partial(_fits, WEEKLY, series)
    return Race(
        "ssfortran `fit_many`", len(series), ours, theirs, lambda fits, found: _no_lower(fits, found[0])
    )


def _factor_panel(seed, error_order, series=20):
    rng = np.random.default_rng(seed)
    persistence = np.append([0.8, 0.6, 0.4], error_order * rng.uniform(0, 0.6, series))
    paths = rng.normal(size=(TIMES, FACTORS + series))
    for t in range(1, TIMES):
        paths[t] += persistence * paths[t - 1]
    y = paths[:, :FACTORS] @ rng.normal(size=(FACTORS, series)) + paths[:, FACTORS:]
    y[rng.uniform(size=y.shape) < 0.05] = np.nan
    return y - np.nanmean(y, axis=0)


def factor_fit(error_order, by_em, _):
    panels = np.stack([_factor_panel(seed, error_order) for seed in range(core_count())])

    def one(_, y):
        return jc.inference.fit_factors(y, FACTORS, error_order=error_order)

    return Race(
        "statsmodels `DynamicFactorMQ`" if by_em else "statsmodels `DynamicFactor`",
        len(panels),
        lambda count: map_batch(one, None, common.first(panels, count)),
        in_parts(peer.factor_fits, panels, FACTORS, error_order, by_em, repeats=1),
        lambda fits, found: _no_lower(fits, found[0]),
    )


RACES = {
    **{f"likelihood on one core, {name}": partial(likelihood, model) for name, model in MODELS.items()},
    **{f"structural fit, {name}": partial(whole_fit, model) for name, model in MODELS.items()},
    "1,000 weekly fits": batch,
    "3 factors of 20 series, beside EM": partial(factor_fit, 0, True),
    "the same with AR errors, beside EM": partial(factor_fit, 1, True),
    "the same with AR errors": partial(factor_fit, 1, False),
}
