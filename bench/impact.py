"""The accuracy of CausalImpact's intervals, and its memory. Its speed is in `bench.races.impact`."""

from pathlib import Path

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.peers.impact import BEFORE, DRAWS, TIMES, WARMUP, peer_fit, pre_period

EFFECT = 6.0


def simulate(seed, *, scale=1, trending=False, seasons=None, covariates=5, wander=0.0):
    """Columns y, x1, x2, ...: y is -1.2 x1 plus unit noise and, after the pre-period, the effect."""
    rng, times = np.random.default_rng(seed), scale * TIMES
    x = rng.normal(size=(times, covariates))
    x = x.cumsum(axis=0) if trending else x
    y = -1.2 * x[:, 0] + rng.normal(size=times) + wander * rng.normal(size=times).cumsum()
    if seasons:
        y += np.resize(rng.normal(size=seasons), times)
    return np.column_stack([y + EFFECT * (np.arange(times) >= pre_period(y)), x])


def to_panel(table):
    covariates = {f"x{i:02}": table[:, i : i + 1] for i in range(1, table.shape[1])}
    return jc.Panel(table[:, :1], (np.arange(len(table)) >= pre_period(table))[:, None], covariates)


def to_panels(tables):
    return jax.vmap(to_panel)(np.stack(tables))


def fit_all(tables, **options):
    method = jc.CausalImpact(draws=DRAWS, warmup=WARMUP, **options)
    return jc.fit_many(method, to_panels(tables), jax.random.key(0))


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
    fits = fit_all(tables)
    overall = fits.effect.overall
    ours = _summary(*map(np.asarray, (overall.value, overall.lower, overall.upper)))
    averages = np.stack([peer_fit(table)[0] for table in tables[:100]]) / (TIMES - BEFORE)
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
            overall = fit_all(tables, **options).effect.overall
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
    common.main(trending, coverage, memory)
