"""The robust synthetic control beside NumPy and pysyncon."""

from functools import partial

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.common import first
from bench.peers import synth as peer
from bench.races import Race, Verdict
from bench.synth import KEY, overall_effect, stack, treating, wide
from jaxcausal.core.batching import map_batch
from jaxcausal.core.workers import core_count

RANK, RIDGE = 2, 1.0


def grid(name, function, scale):
    """Forward chaining over 10 ranks and 20 penalties, with each of Prop 99's 39 states as treated.

    The longer panel is the real one over again with noise.
    """
    outcome, start = np.tile(wide("prop99", "year", "state", "packs").to_numpy(), (scale, 1)), 19 * scale
    outcome[31:] += np.random.default_rng(0).normal(size=outcome[31:].shape)
    panels = stack([treating(outcome, unit, start) for unit in range(39)])
    method = jc.RobustSynth(rescale=False)

    def theirs(pool):
        parts = np.array_split(np.arange(39), core_count())

        def run():
            jobs = [pool.submit(peer.grids, function, outcome, units, start) for units in parts]
            return np.concatenate([job.result() for job in jobs])

        seconds, errors = common.warm(run, 3 if scale == 1 else 1)
        return seconds / 39, errors

    def judge(ours, errors):
        # Without a penalty the peer's normal equations are singular.
        np.testing.assert_allclose(ours.validation.error[..., 1:], errors[..., 1:], rtol=1e-5)
        return Verdict("same errors")

    return Race(name, 39, lambda count: jc.fit_many(method, first(panels, count), KEY), theirs, judge)


def grid_by_pysyncon(scale):
    """It decomposes anew for each rank, penalty and time, so its time is extrapolated from single fits."""
    if scale > 1:
        return None
    outcome = wide("prop99", "year", "state", "packs").to_numpy()

    def theirs(pool):
        seconds = min(
            pool.submit(peer.pysyncon_fits, [outcome], 19, RANK, RIDGE).result()[0] for _ in range(5)
        )
        return seconds * 10 * 20 * 9 / core_count(), None

    return grid("pysyncon", None, scale)._replace(theirs=theirs, judge=lambda *_: Verdict("extrapolated"))


def _estimate(method, panel):
    """Asking for nothing that rests on the intervals lets the compiler drop them."""
    fit, start = method.fit(panel, KEY), len(panel.outcome) * 4 // 5
    return (panel.outcome[start:, 0] - fit.intercept[0] - fit.denoised[start:] @ fit.weights[0]).mean()


OUTPUTS = {
    "the estimate": lambda method, panels: map_batch(_estimate, method, panels),
    "with its interval": lambda method, panels: map_batch(overall_effect, method, panels).value,
    "every field": lambda method, panels: jc.fit_many(method, panels, KEY).effect.overall.value,
}


def batch(run, name, function, scale):
    """100 units by 2,000 times at a given rank and penalty. The peers give the estimate alone."""
    if name == "pysyncon" and scale > 1:  # Its full SVD would take 3 GB a fit.
        return None
    times, method = 2000 * scale, jc.RobustSynth(rank=RANK, ridge=RIDGE, rescale=False)
    keys = jax.random.split(KEY, 64 if scale == 1 else 8)
    panels = jax.lax.map(lambda key: jc.simulate.robust_synth(key, times=times).panel, keys)
    outcomes = np.asarray(panels.outcome)[: core_count() if name == "pysyncon" else None]

    def theirs(pool):
        runs, parts = [], np.array_split(outcomes, core_count())
        for _ in range(3):
            jobs = [pool.submit(function, part, times * 4 // 5, RANK, RIDGE) for part in parts]
            seconds, values = zip(*(job.result() for job in jobs), strict=True)
            runs.append(max(seconds))
        return min(runs) / len(outcomes), np.concatenate(values)

    def judge(ours, values):
        np.testing.assert_allclose(ours[: len(values)], values, atol=1e-8)
        return Verdict("same estimates")

    return Race(name, len(keys), lambda count: run(method, first(panels, count)), theirs, judge)


RACES = {
    "synthetic control, a grid": partial(grid, "NumPy, a loop", peer.grid_by_loop),
    "that grid, vectorised": partial(grid, "NumPy, stacked solves", peer.grid_by_stacks),
    "that grid, by a package": grid_by_pysyncon,
    **{
        f"synthetic control, 100 x 2,000, {title}": partial(batch, run, "NumPy", peer.numpy_fits)
        for title, run in OUTPUTS.items()
    },
    "that fit, by a package": partial(batch, OUTPUTS["every field"], "pysyncon", peer.pysyncon_fits),
}
