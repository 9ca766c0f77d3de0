"""Whole spatial fits against state draws alone, since no peer has the whole model."""

import functools

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.peers import spatial as peer
from bench.races import Race, Verdict
from jaxcausal.core.workers import core_count

WARMUP, DRAWS, TREATED = 100, 300, 20


def whole_fit(scale):
    count, times = core_count() * (2 if scale == 1 else 1), 100 * scale
    simulate = functools.partial(jc.simulate.spatial_impact, times=times, start=times - TREATED)
    runs = jax.device_get(jax.jit(jax.vmap(simulate))(jax.random.split(jax.random.key(0), count)))
    truth = jax.tree.map(lambda leaf: leaf[0], runs.truth)
    method = jc.SpatialImpact(
        graph=truth["graph"], seasons=peer.SEASONS, chains=1, warmup=WARMUP, draws=DRAWS, test_draws=50
    )

    def ours(n):
        return jc.fit_many(method, common.first(runs.panel, n), jax.random.key(1))

    def theirs(pool):
        # The peer is told the coefficients and the noise's covariance, which we must estimate.
        outcomes, controls = np.split(runs.panel.outcome, [peer.UNITS], axis=-1)
        residuals = outcomes - (controls @ truth["coefficients"])[..., None]
        untreated = np.where(runs.panel.treatment[..., : peer.UNITS], np.nan, residuals)
        noise_cov = np.linalg.inv(truth["noise_precision"])
        trial = functools.partial(peer.fastest_filter, noise_cov=noise_cov, draws=50 // scale)
        _, univariate = min(pool.map(trial, untreated))
        draw = functools.partial(
            peer.mean_signal, noise_cov=noise_cov, univariate=univariate, draws=WARMUP + DRAWS
        )
        seconds, signals = common.timed(lambda: list(pool.map(draw, untreated)))
        return seconds / count, (residuals - signals)[:, -TREATED:].mean(axis=1)

    def judge(fits, effects):
        our_error, their_error = (
            np.sqrt(np.mean((x - truth["unit_effects"]) ** 2)) for x in (fits.by_unit.overall.value, effects)
        )
        if not our_error < 2 * their_error:
            raise RuntimeError(
                f"Our RMSE is {our_error:.2f}, against {their_error:.2f} given the parameters."
            )
        return Verdict(f"RMSE {our_error:.2f}; {their_error:.2f} for the peer, given the parameters")

    return Race("statsmodels, state draws only", count, ours, theirs, judge)


RACES = {f"spatial model, whole fit of {WARMUP + DRAWS} sweeps": whole_fit}
