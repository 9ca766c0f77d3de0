"""The peer of `bench.impact`."""

import time

import numpy as np

TIMES, BEFORE, DRAWS, WARMUP = 365, 255, 1000, 100


def peer_fit(table, seasons):
    """Draws of the cumulative effect, and the shares of the time taken by the fit and by its sampler."""
    from causal_impact import CausalImpact

    class Timed(CausalImpact):
        def _run_sampler(self, *arguments):
            start = time.perf_counter()
            samples = super()._run_sampler(*arguments)
            self.sampler_seconds = time.perf_counter() - start
            return samples

    options = {"niter": DRAWS, "nwarmup": WARMUP, "expected_model_size": 3, "nseasons": seasons}
    start = time.perf_counter()
    fit = Timed(table, [0, BEFORE - 1], [BEFORE, TIMES - 1], model_args=options)
    fit_seconds = time.perf_counter() - start
    paths = fit._prepared.y_mean + fit._prepared.y_sd * np.array(fit._samples.predictions)
    # Reading the draws back is this benchmark's need, so it is not charged to the peer.
    shares = np.array([fit_seconds, fit.sampler_seconds]) / (time.perf_counter() - start)
    return (table[BEFORE:, 0] - paths).sum(axis=1), shares
