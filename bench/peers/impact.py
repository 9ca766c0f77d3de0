"""The peer of CausalImpact: the Rust sampler of `bsts-causalimpact`."""

import time

import numpy as np

TIMES, BEFORE, DRAWS, WARMUP = 365, 255, 1000, 100


def pre_period(table):
    return BEFORE * len(table) // TIMES


def peer_fit(table, seasons=None):
    """Draws of the cumulative effect, and the shares of the time taken by the fit and by its sampler."""
    from causal_impact import CausalImpact

    class Timed(CausalImpact):
        def _run_sampler(self, *arguments):
            start = time.perf_counter()
            samples = super()._run_sampler(*arguments)
            self.sampler_seconds = time.perf_counter() - start
            return samples

    options = {"niter": DRAWS, "nwarmup": WARMUP, "expected_model_size": 3, "nseasons": seasons}
    before, start = pre_period(table), time.perf_counter()
    fit = Timed(table, [0, before - 1], [before, len(table) - 1], model_args=options)
    fit_seconds = time.perf_counter() - start
    paths = fit._prepared.y_mean + fit._prepared.y_sd * np.array(fit._samples.predictions)
    # Reading the draws back is this benchmark's need, so it is not charged to the peer.
    shares = np.array([fit_seconds, fit.sampler_seconds]) / (time.perf_counter() - start)
    return (table[before:, 0] - paths).sum(axis=1), shares
