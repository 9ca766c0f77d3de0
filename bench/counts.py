"""`StructuralImpact`'s own intervals on rare events: 84 months with growing exposure, 24 treated."""

import jax
import numpy as np

import jaxcausal as jc
from bench import common

RUNS, TIMES, START, RATIO = 500, 84, 60, 0.6
HEADER = ("counts", "family", "fitted", "covers the rate ratio", "covers the events prevented", "finds it")
# The negative binomial's dispersion, and the yearly change in the log rate.
DESIGNS = {
    "Poisson, steady rate": (0, 0, "poisson"),
    "Poisson, falling rate": (0, -0.1, "poisson"),
    "overdispersed, steady rate": (0.15, 0, "negative_binomial"),
    "overdispersed, falling rate": (0.15, -0.1, "negative_binomial"),
}


def panels(dispersion, trend, runs=RUNS, seed=0):
    """About ten events a month. The effect thins them, so that each run has its own events prevented."""
    rng, time = np.random.default_rng(seed), np.arange(TIMES)
    exposure = np.linspace(2000, 4000, TIMES) * rng.normal(1, 0.03, (runs, TIMES))
    mean = exposure * 0.0035 * np.exp(trend * (time - 30) / 12)
    untreated = rng.poisson(mean * (rng.gamma(1 / dispersion, dispersion, mean.shape) if dispersion else 1))
    counts, treated = rng.binomial(untreated, np.where(time >= START, RATIO, 1)), (time >= START)[:, None]
    batch = jc.stack(
        jc.Panel(y[:, None], treated, {"days": x[:, None]}) for y, x in zip(counts, exposure, strict=True)
    )
    return batch, (counts - untreated).sum(axis=1)


def shares(dispersion, trend, family, runs=RUNS, **options):
    batch, truth = panels(dispersion, trend, runs)
    fits = jc.fit_many(
        jc.StructuralImpact(family=family, exposure="days", **options), batch, jax.random.key(0)
    )
    ratio, total = fits.rate_ratio, jax.tree.map(lambda x: x[:, -1], fits.effect.cumulative)
    covers = [(x.lower <= true) & (true <= x.upper) for x, true in ((ratio, RATIO), (total, truth))]
    return [float(np.mean(x)) for x in (fits.ok, *covers, total.upper < 0)]


def main():
    jax.config.update("jax_enable_x64", True)
    print(common.table_line(HEADER), common.table_line(["---"] * len(HEADER)), sep="\n")
    for name, design in DESIGNS.items():
        print(common.table_line([name, design[2], *(f"{x:.1%}" for x in shares(*design))]), flush=True)


if __name__ == "__main__":
    main()
