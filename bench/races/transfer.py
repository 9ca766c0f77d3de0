"""Causal Transfer on Model 1 (300 times, 20 units)."""

from functools import cache, partial

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.common import first
from bench.peers import transfer as peer
from bench.races import Race, Verdict
from bench.transfer import KEY, TERMS, panels_of
from jaxcausal.core.batching import map_batch
from jaxcausal.core.workers import core_count


def fits(inference, scale):
    """statsmodels finds the maximum alone; our fits add effects and intervals."""
    panels, method = (
        panels_of(256 // scale, times=300 * scale),
        jc.CausalTransfer(*TERMS, inference=inference),
    )
    outcomes, designs = peer.arrays(first(panels, max(16 // scale, core_count())))

    def theirs(pool):
        list(pool.map(peer.statsmodels_fit, outcomes[: core_count(), :20], designs[:, :20]))
        seconds, maxima = common.timed(lambda: list(pool.map(peer.statsmodels_fit, outcomes, designs)))
        return seconds / len(maxima), maxima

    def judge(ours, maxima):
        shortfall = float(np.max(np.array(maxima) - ours.log_likelihood[: len(maxima)]))
        assert ours.ok.all() and shortfall < 1e-4, shortfall
        return Verdict("log-likelihood no lower, to 1e-4")

    def ours(count):
        return jc.fit_many(method, first(panels, count), KEY)

    return Race("statsmodels", len(panels.outcome), ours, theirs, judge)


def _evaluate(likelihood, vectors):
    return jax.lax.map(lambda vector: likelihood(peer.as_params(vector)), vectors, batch_size=32)


def likelihoods(_):
    """One panel at many parameters. Each side sets up its model once, which for us reduces the data."""
    panel = jax.tree.map(lambda leaf: leaf[0], panels_of(1, times=300))
    group, shared = 256, 128
    vectors = peer.START + peer.SCALE * np.random.default_rng(0).normal(size=(32, group, 10))
    likelihood = cache(lambda: jc.CausalTransfer(*TERMS).likelihood(panel))

    def theirs(pool):
        # One process has the machine to itself and is credited with every core.
        job = pool.submit(peer.likelihoods, *peer.arrays(panel), vectors.reshape(-1, 10)[:shared])
        seconds, values = job.result()
        return seconds / shared / core_count(), values

    def judge(ours, values):
        spread = np.ptp(np.ravel(ours)[:shared] - values)  # A vague and a flat prior differ by a constant.
        assert spread < 0.05, spread
        return Verdict("same values")

    def ours(count):
        return map_batch(_evaluate, likelihood(), vectors[: -(-count // group)])

    return Race("statsmodels", group * len(vectors), ours, theirs, judge)


def nuts(_):
    """One chain on each side under the same priors, scored by the least effective sample size."""
    from numpyro.diagnostics import effective_sample_size

    panel, lengths = jax.tree.map(lambda leaf: leaf[0], panels_of(1)), {"draws": 300, "warmup": 200}
    method = jc.CausalTransfer(*TERMS, inference="nuts", priors=peer.priors(), chains=1, **lengths)

    def ours(_):
        return method.fit(panel, KEY).posterior

    def theirs(pool):
        draws = jax.device_get(ours(1))
        moments = ({name: f(x[0], axis=0) for name, x in draws.items()} for f in (np.mean, np.std))
        return pool.submit(peer.numpyro_chain, *peer.arrays(panel), *moments, **lengths).result()

    def judge(*sides):
        for name, draws in sides[1].items():
            assert np.all(np.abs(sides[0][name].mean((0, 1)) - draws.mean((0, 1))) < draws.std((0, 1))), name
        sizes = [min(effective_sample_size(np.asarray(x)).min() for x in side.values()) for side in sides]
        return Verdict("{:.0f} effective draws to {:.0f}".format(*sizes), sizes[0] / sizes[1])

    return Race("NumPyro over dynamax", 1, ours, theirs, judge)


RACES = {
    'Causal Transfer, `"mle"`': partial(fits, "mle"),
    "Causal Transfer, default": partial(fits, "laplace"),
    'Causal Transfer, `"nuts"`': nuts,
    "its log-likelihood": likelihoods,
}
