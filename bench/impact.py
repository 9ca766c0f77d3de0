"""CausalImpact beside the Rust sampler of `bsts-causalimpact`, and the accuracy of its intervals."""

import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc
from bench import common
from bench.peers.impact import BEFORE, DRAWS, TIMES, WARMUP, peer_fit
from jaxcausal.inference.diagnostics import diagnose

EFFECT = 6.0


def simulate(seed, *, trending=False, seasons=None, covariates=5, wander=0.0):
    """Columns y, x1, x2, ...: y is -1.2 x1 plus unit noise and, after the pre-period, the effect."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(TIMES, covariates))
    x = x.cumsum(axis=0) if trending else x
    y = -1.2 * x[:, 0] + rng.normal(size=TIMES) + wander * rng.normal(size=TIMES).cumsum()
    if seasons:
        y += np.resize(rng.normal(size=seasons), TIMES)
    return np.column_stack([y + EFFECT * (np.arange(TIMES) >= BEFORE), x])


def to_panel(table):
    covariates = {f"x{i:02}": table[:, i : i + 1] for i in range(1, table.shape[1])}
    return jc.Panel(table[:, :1], (jnp.arange(TIMES) >= BEFORE)[:, None], covariates)


def fit_all(tables, **options):
    panels = jax.vmap(to_panel)(jnp.asarray(np.stack(tables)))
    method = jc.CausalImpact(draws=DRAWS, warmup=WARMUP, **options)
    return lambda: jc.fit_many(method, panels, jax.random.key(0))


def effective_samples(totals):
    """Summed over fits, by one estimator for both packages."""
    return float(diagnose({"total": jnp.asarray(np.stack(totals)).T[None]}).ess["total"].sum())


def _peer_batch(pool, tables, seasons):
    return list(pool.map(peer_fit, tables, [seasons] * len(tables), chunksize=4))


def speed():
    """Warm batched fits of 365 points, with stationary covariates so that the peer mixes too."""
    rows = []
    with common.peer_pool() as pool:
        for seasons, covariates, count in [(None, 5, 64), (7, 5, 32), (None, 50, 16)]:
            tables = [simulate(seed, seasons=seasons, covariates=covariates) for seed in range(count)]
            seconds, fits = common.warm(fit_all(tables, seasons=seasons))
            ours = effective_samples(fits.posterior["cumulative_effect"][:, 0]) / seconds
            row = [seasons or "none", covariates, 1e3 * seconds / count, round(ours)]
            seconds, results = common.warm(partial(_peer_batch, pool, tables, seasons), repeats=2)
            totals, shares = zip(*results, strict=True)
            for charged in seconds * np.mean(shares, axis=0):
                row += [1e3 * charged / count, ours / (effective_samples(totals) / charged)]
            rows.append(row)
    header = ["seasons", "covariates", "ms a fit", "effective samples a second"]
    common.print_table([*header, "peer's ms", "ratio", "its sampler alone, ms", "ratio"], rows)


def _first_fit(seasons):
    panel = to_panel(simulate(0, seasons=seasons))
    start = time.perf_counter()
    jax.block_until_ready(jc.CausalImpact(seasons=seasons).fit(panel, jax.random.key(0)))
    return time.perf_counter() - start


def first_fit():
    rows = [
        [seasons or "none", *common.in_fresh_process("bench.impact", "_first_fit", seasons)]
        for seasons in (None, 7)
    ]
    common.print_table(["seasons", "first fit, s", "peak GB"], rows)


def _summary(values, lower, upper):
    covered = np.mean((lower <= EFFECT) & (upper >= EFFECT))
    return [
        len(values),
        float(covered),
        float(np.mean(upper - lower)),
        f"{values.min():.1f} to {values.max():.1f}",
    ]


def trending():
    """Five random walks as covariates, of which the first matters."""
    tables = [simulate(seed, trending=True) for seed in range(500)]
    fits = fit_all(tables)()
    overall = fits.effect.overall
    ours = _summary(*map(np.asarray, (overall.value, overall.lower, overall.upper)))
    averages = np.stack([peer_fit(table, None)[0] for table in tables[:100]]) / (TIMES - BEFORE)
    peer = _summary(averages.mean(axis=1), *np.quantile(averages, [0.025, 0.975], axis=1))
    common.print_table(
        ["", "runs", "coverage", "width", "estimates"], [["jaxcausal", *ours], ["peer", *peer]]
    )
    print(f"Least inclusion probability of x1: {fits.inclusion[:, 0].min():.3f}\n")


def coverage():
    """R's firm prior on the level against two vague ones, as the true level wanders more."""
    from numpyro.distributions import HalfNormal

    vague = {"level_sd": HalfNormal(0.5), "observation_sd": HalfNormal(1.0)}
    rows = []
    for wander in (0.0, 0.03, 0.1, 0.3, 1.0):
        tables, row = [simulate(seed, wander=wander) for seed in range(400)], [wander]
        for options in ({}, {"prior_level_weight": 0.1}, {"priors": vague}):
            overall = fit_all(tables, **options)().effect.overall
            row += _summary(*map(np.asarray, (overall.value, overall.lower, overall.upper)))[1:3]
        rows.append(row)
    common.print_table(
        ["level's step", "default", "width", "weight 0.1", "width", "half-normal", "width"], rows
    )


def _resident_sizes():
    method, sizes = jc.CausalImpact(), []
    for seed in range(600):
        jax.block_until_ready(method.fit(to_panel(simulate(seed)), jax.random.key(seed)))
        sizes.append(int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) * 1024 / 1e9)
    return sizes[99], sizes[-1]


def memory():
    """A loop of single fits."""
    common.print_table(
        ["GB after 100 fits", "after 600"], [common.in_fresh_process("bench.impact", "_resident_sizes")[0]]
    )


if __name__ == "__main__":
    common.main(speed, first_fit, trending, coverage, memory)
