"""CausalImpact beside the Rust sampler of `bsts-causalimpact`, in effective samples a second."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc
from bench import common
from bench.impact import EFFECT, simulate, to_panels
from bench.peers.impact import DRAWS, WARMUP, peer_fit, pre_period
from bench.races import Race, Verdict
from jaxcausal.inference.diagnostics import diagnose


def effective_samples(totals):
    """Of the cumulative effect, a fit, by one estimator for both packages."""
    return float(diagnose({"total": jnp.asarray(np.stack(totals)).T[None]}).ess["total"].mean())


def race(scale, *, count, covariates, seasons=None):
    """The covariates are stationary, so that the peer mixes too."""
    count = count if scale == 1 else max(count // 8, 4)
    tables = [simulate(seed, scale=scale, seasons=seasons, covariates=covariates) for seed in range(count)]
    method = jc.CausalImpact(draws=DRAWS, warmup=WARMUP, seasons=seasons)
    panels = to_panels(tables)

    def ours(size):
        return common.timed(lambda: jc.fit_many(method, common.first(panels, size), jax.random.key(0)))

    def theirs(pool):
        fit = partial(peer_fit, seasons=seasons)
        seconds, results = common.warm(
            lambda: list(pool.map(fit, tables, chunksize=2)), 2 if scale == 1 else 1
        )
        totals, shares = zip(*results, strict=True)
        whole, sampler = np.mean(shares, axis=0)
        return seconds * whole / count, (seconds * sampler, np.stack(totals))

    def judge(our_run, their_run):
        (seconds, fits), (sampler_seconds, their_totals) = our_run, their_run
        totals = np.asarray(fits.posterior["cumulative_effect"][:, 0])
        truth = EFFECT * (len(tables[0]) - pre_period(tables[0]))
        error, their_error = (np.abs(x.mean(axis=1) - truth).mean() for x in (totals, their_totals))
        # Both are means over few series, so allow for the noise in them.
        assert error < their_error + 2 * totals.std(axis=1).mean() / count**0.5, (error, their_error)
        worth = effective_samples(totals) / effective_samples(their_totals)
        alone = worth * sampler_seconds / seconds
        return Verdict(
            f"effective samples {worth:.2f} of peer's; ratio to its sampler alone {alone:.1f}", worth
        )

    return Race("bsts-causalimpact", count, ours, theirs, judge)


RACES = {
    "CausalImpact, 5 covariates": partial(race, count=128, covariates=5),
    "CausalImpact, season of 7": partial(race, count=48, covariates=5, seasons=7),
    "CausalImpact, 50 covariates": partial(race, count=32, covariates=50),
}
