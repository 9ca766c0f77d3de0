"""Tables 1 to 3 of Ning, Ghosal and Thomas (2019). The paper shows one data set; these are means."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc
from bench import common
from bench.spatial import DAY_INDEX, DAYS, STUDY, first_stage, runs
from jaxcausal.core.batching import map_batch
from jaxcausal.core.effect import effect_from_draws
from jaxcausal.methods.spatial.sampler import Variant, run_chains
from jaxcausal.methods.spatial.trend_test import trend_test
from jaxcausal.simulate.spatial import spatial_impact

IMITATION_RUNS = 20
EFFECTS = ["0.00", "1.06", "2.12", "3.18", "4.23"]
INTERVALS = {
    "random walk": [(0.00, -4.419, 4.425), (0.64, -3.989, 5.298), (1.22, -3.758, 5.965),
                    (2.83, -1.793, 7.575), (4.25, -0.249, 8.771)],
    "stationary": [(0.29, -1.440, 1.996), (1.07, -0.648, 2.780), (2.27, 0.399, 4.014), (3.16, 1.500, 4.862),
                   (4.25, 2.520, 5.904)],
    "univariate": [(0.17, -2.197, 2.472), (1.03, -1.365, 3.473), (2.16, -0.370, 4.476), (3.20, 0.821, 5.748),
                   (4.08, 1.564, 6.489)],
}  # fmt: skip
# By day: each data set's distance and threshold.
TABLE_3 = [
    [(0.005, 0.118), (0.033, 0.083), (0.103, 0.112), (0.137, 0.110), (0.277, 0.120)],
    [(0.143, 0.313), (0.402, 0.192), (0.612, 0.256), (0.884, 0.299), (0.989, 0.369)],
    [(0.520, 0.715), (0.763, 0.349), (0.928, 0.354), (0.999, 0.409), (1.000, 0.636)],
]


def _intervals(triples):
    return [f"{value:.2f} [{lower:.2f}, {upper:.2f}]" for value, lower, upper in triples]


def _rows(model):
    average = runs(model)["average"]
    ours = np.stack([average.value, average.lower, average.upper], axis=-1)[:, :, -1].mean(axis=0)
    return [[model, *_intervals(ours)], ["published", *_intervals(INTERVALS[model])]]


def _imitate(method, key):
    """The paper's priors in the data's own units, with its code's way of making counterfactual sets."""
    data_key, chain_key, shuffle_key = jax.random.split(key, 3)
    region, target = first_stage(method, spatial_impact(data_key).panel)
    variant = Variant(stationary=True, univariate=False, plug_in=True)
    draws = run_chains(target, chain_key, variant=variant, chains=1, warmup=200, draws=1000)
    draws = jax.tree.map(lambda leaf: leaf[0], draws)
    # Rotating each cell by its own lag takes every time and unit of a set from a different draw.
    lags = jax.random.randint(shuffle_key, target.values.shape, 0, len(draws.level))
    index = (jnp.arange(len(draws.level))[:, None, None] + lags) % len(draws.level)
    shuffled = draws._replace(counterfactual=jnp.take_along_axis(draws.counterfactual, index, axis=0))
    observed = ~jnp.isnan(region.outcome)
    test = trend_test(target, shuffled, region.treated, observed, sets=30, samples=200, level=0.95)
    overall = jax.vmap(lambda *unit: effect_from_draws(*unit, level=0.95).overall, (1, 2, 1))(
        target.values, draws.counterfactual, region.treated
    )
    distances = jnp.stack([test.increase, test.threshold], axis=-1)[:, DAY_INDEX]
    return jnp.stack([overall.value, overall.lower, overall.upper], axis=-1), distances


@functools.cache
def imitation():
    method = jc.SpatialImpact(**STUDY, scale=1.0, prior_df=1.0, plug_in=True)
    results = map_batch(_imitate, method, jax.random.split(jax.random.key(0), IMITATION_RUNS))
    return [np.mean(result, axis=0) for result in results]


def table_1():
    rows = [*_rows("random walk"), *_rows("stationary"), ["the paper's priors", *_intervals(imitation()[0])]]
    common.print_table(["true effect", *EFFECTS], rows)


def table_2():
    common.print_table(["true effect", *EFFECTS], _rows("univariate"))


def table_3():
    test = runs("stationary")["test"]
    ours = np.stack([test.increase, test.threshold], axis=-1).mean(axis=0)
    rows = [
        [day, name, *(f"{distance:.2f} / {threshold:.2f}" for distance, threshold in pairs)]
        for i, day in enumerate(DAYS)
        for name, pairs in [
            ("here", ours[:, i]),
            ("shuffled", imitation()[1][:, i]),
            ("published", TABLE_3[i]),
        ]
    ]
    common.print_table(["day", "distance / threshold", *EFFECTS], rows)


if __name__ == "__main__":
    common.main(table_1, table_2, table_3)
