"""The robust synthetic control beside NumPy."""

from functools import partial

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.common import first
from bench.peers import synth as peer
from bench.races import Race, Verdict, in_parts
from bench.synth import KEY, stack, treating, wide
from jaxcausal.core.workers import core_count

RANK, RIDGE = 2, 1.0


def grid(_):
    """Forward chaining over 10 ranks and 20 penalties, with each of Prop 99's 39 states as treated."""
    outcome, start = wide("prop99", "year", "state", "packs").to_numpy(), 19
    panels = stack([treating(outcome, unit, start) for unit in range(39)])
    method = jc.RobustSynth(rescale=False)

    def theirs(pool):
        parts = np.array_split(np.arange(39), core_count())

        def run():
            jobs = [pool.submit(peer.grids, outcome, units, start) for units in parts]
            return np.concatenate([job.result() for job in jobs])

        seconds, errors = common.warm(run)
        return seconds / 39, errors

    def judge(ours, errors):
        # Without a penalty the peer's normal equations are singular.
        np.testing.assert_allclose(ours.validation.error[..., 1:], errors[..., 1:], rtol=1e-5)
        return Verdict("same errors")

    def ours(count):
        return jc.fit_many(method, first(panels, count), KEY, fields="validation")

    return Race("NumPy, stacked solves", 39, ours, theirs, judge)


def batch(fields, scale):
    """100 units by 2,000 times at a given rank and penalty. The peer gives the estimate alone."""
    times, method = 2000 * scale, jc.RobustSynth(rank=RANK, ridge=RIDGE, rescale=False)
    keys = jax.random.split(KEY, 64 if scale == 1 else 8)
    panels = jax.lax.map(lambda key: jc.simulate.robust_synth(key, times=times).panel, keys)
    outcomes = np.asarray(panels.outcome)

    def ours(count):
        return jc.fit_many(method, first(panels, count), KEY, fields=fields)

    def judge(fits, values):
        np.testing.assert_allclose(fits.effect.overall.value, values, atol=1e-8)
        return Verdict("same estimates")

    theirs = in_parts(peer.numpy_fits, outcomes, times * 4 // 5, RANK, RIDGE, repeats=3)
    return Race("NumPy", len(keys), ours, theirs, judge)


RACES = {
    "synthetic control, a grid": grid,
    "synthetic control, 100 x 2,000, with its interval": partial(batch, "effect.overall"),
    "synthetic control, 100 x 2,000, every field": partial(batch, None),
}
