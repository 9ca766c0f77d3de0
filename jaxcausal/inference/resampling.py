"""Errors of a panel estimator from refits: Algorithms 2 and 4 of Arkhangelsky et al. (2021).

A replicate is a panel of the same shape with its columns rearranged or hidden, so one program serves all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxcausal.core.clusters import Clusters
from jaxcausal.core.method import check_count
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.inference.cells import Averages, Errors, Schedule, averages_of, schedule_of
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean, shares_of

KINDS = ("placebo", "bootstrap", "jackknife")  # `params["errors"]` is a place in this.
PLACEBO, BOOTSTRAP, JACKKNIFE = range(3)
# The fewest treated units for which "auto" takes each. With fewer, resampling them covers too seldom.
_BOOTSTRAP_FROM, _JACKKNIFE_FROM = 10, 30


class Sample(NamedTuple):
    """What an estimator sees. `donors` are never treated, and units that take no part are NaN.

    `filled` marks the outcomes that are guesses, which no placebo may be judged by.
    """

    outcome: Float[Array, "time unit"]
    treated: Bool[Array, "time unit"]
    donors: Bool[Array, " unit"]
    features: Float[Array, "feature unit"]
    filled: Bool[Array, "time unit"]
    weights: Float[Array, " unit"]
    clusters: Clusters

    @property
    def schedule(self) -> Schedule:
        return schedule_of(self.treated, self.weights)


# From settings and a sample to each cell's gap. It must not close over a traced value.
Estimator = Callable[[PyTree, Sample], Float[Array, "time unit"]]


def check_draws(draws: Any) -> int:
    if (count := check_count("draws", draws, 0)) == 1:
        raise ValueError("draws must be 0, for no intervals, or at least 2; got 1.")
    return count


def _effective_treated(sample: Sample) -> Float[Array, ""]:
    """Kish's effective number in the average over time, which an early starter can dominate."""
    cells = (sample.treated & ~jnp.isnan(sample.outcome)) * sample.weights
    shares = sample.clusters.sum(shares_of(cells, cells.dtype).sum(axis=0))
    return jnp.round(divide(shares.sum() ** 2, shares @ shares, shares.any()), 2)


def choose_kind(errors: str, sample: Sample, *, has_jackknife: Any = False) -> tuple[Int[Array, ""], Fault]:
    """The kind of errors asked for or, for "auto", that which suits the number of treated units."""
    donors, treated = (
        sample.clusters.count_with(x, int) for x in (sample.donors, sample.treated.any(axis=0))
    )
    effective, has_room = _effective_treated(sample), donors > treated
    if errors == "auto":
        resampled = jnp.where(has_jackknife & (effective >= _JACKKNIFE_FROM), JACKKNIFE, BOOTSTRAP)
        is_few = (effective <= 1) | ((effective < _BOOTSTRAP_FROM) & has_room)
        kind = jnp.where(is_few, PLACEBO, resampled).astype(jnp.int32)
    else:
        kind = jnp.int32(KINDS.index(errors))
    return kind, first_fault(
        fault(Status.TOO_FEW_DONORS, (kind == PLACEBO) & ~has_room),
        fault(Status.TOO_FEW_TREATED, (kind != PLACEBO) & (effective <= 1)),
    )


def resampled_df(sample: Sample) -> Float[Array, ""]:
    """For the bootstrap and the jackknife, from the smaller side: the treated or the untreated."""
    cells = ~jnp.isnan(sample.outcome) & ~sample.filled & ~sample.treated
    untreated = sample.clusters.count_with(cells.T, sample.outcome.dtype)
    controls = masked_mean(untreated, sample.treated.any(axis=1) & (untreated > 0))
    return jnp.maximum(jnp.minimum(_effective_treated(sample), controls) - 1, 1)


def _hand(
    donors: Bool[Array, " unit"], ever: Bool[Array, " unit"], key: PRNGKeyArray, index: Array
) -> tuple[Int[Array, " unit"], Array]:
    """A donor in each treated place, and whether that is new. Each has its turn before any has another."""
    size = jnp.maximum(ever.sum(), 1)
    shuffle, turn = jnp.divmod(index, jnp.maximum(donors.sum() // size, 1))
    noise = jax.random.uniform(jax.random.fold_in(key, shuffle), ever.shape, jnp.float32)
    order = jnp.argsort(jnp.where(donors, noise, 2))
    source = jnp.where(ever, order[jnp.cumsum(ever) - 1 + turn * size], jnp.arange(len(ever)))
    return source, (size > 1) | (index < donors.sum())


def _placebo(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    """Donors stand in for the treated units, with their gaps and weights."""
    ever = sample.treated.any(axis=0)
    source, wanted = _hand(sample.donors, ever, key, index)
    taken = jnp.zeros_like(ever).at[source].max(ever)
    hidden = taken | jnp.isnan(sample.outcome) | (sample.treated & sample.filled[:, source])
    drawn = sample._replace(
        outcome=jnp.where(hidden, jnp.nan, sample.outcome[:, source]),
        donors=sample.donors & ~taken,
        features=sample.features[:, source],
    )
    return drawn, wanted


def _cluster_placebo(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    """Clusters differ in size, so here the treatment moves and the columns stay."""
    ever, clusters = sample.treated.any(axis=0), sample.clusters
    givers, places = clusters.any(ever), jnp.arange(len(ever))
    hand, wanted = _hand(clusters.any(sample.donors), givers, key, index)
    dealt = jnp.full_like(places, -1).at[hand].max(jnp.where(givers, places, -1))
    source = clusters.sources(dealt, sample.donors, ever)
    treated = (source >= 0) & sample.treated[:, source]
    hidden = ever | ((source >= 0) & jnp.isnan(sample.outcome[:, source])) | (treated & sample.filled)
    outcome = jnp.where(hidden, jnp.nan, sample.outcome)
    return sample._replace(outcome=outcome, treated=treated, donors=sample.donors & (source < 0)), wanted


def _half_sample(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    """A random half of the clusters, whose estimate varies about the whole's as a bootstrap's would."""
    coins = jax.random.uniform(jax.random.fold_in(key, index), sample.donors.shape, jnp.float32)
    kept = sample.clusters.to_units(coins < 0.5)
    outcome, treated = jnp.where(kept, sample.outcome, jnp.nan), sample.treated & kept
    return sample._replace(outcome=outcome, treated=treated, donors=sample.donors & kept), treated.any()


def _bootstrap(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    present = sample.donors | sample.treated.any(axis=0)
    picks = jax.random.randint(jax.random.fold_in(key, index), present.shape, 0, present.sum(), jnp.int32)
    source = jnp.where(present, jnp.argsort(~present)[picks], jnp.arange(len(present)))
    return jax.tree.map(lambda leaf: leaf[..., source], sample), jnp.asarray(True)


def _replicates(estimator: Estimator, shared: tuple, blank: Averages) -> Averages:
    settings, sample, kind, key_data = shared
    key, is_clustered = jax.random.wrap_key_data(key_data), sample.clusters.numbers is not None
    placebo, bootstrap = (_cluster_placebo, _half_sample) if is_clustered else (_placebo, _bootstrap)

    def replicate(index: Array) -> Averages:
        drawn, wanted = loops.cond(kind == PLACEBO, placebo, bootstrap, sample, key, index)
        return loops.cond(
            wanted,
            lambda: averages_of(estimator(settings, drawn), drawn.schedule),
            lambda: jax.tree.map(lambda leaf: jnp.full_like(leaf[0], jnp.nan), blank),
        )

    return loops.map_in_lanes(replicate, jnp.arange(len(blank.simple), dtype=jnp.int32))


def resample(
    estimator: Estimator,
    settings: PyTree,
    sample: Sample,
    key: PRNGKeyArray,
    kind: Array,
    draws: int,
    effective_controls: Array,
) -> Errors:
    """Placebo or bootstrap errors, on the sample's scale. If `kind` is the jackknife they are zero."""
    times, dtype = len(sample.outcome), sample.outcome.dtype
    blank = Averages(*(jnp.zeros((draws, *shape), dtype) for shape in ((times,), (2 * times - 1,), (), ())))
    key_data = jax.random.bits(key, jax.random.key_data(jax.random.key(0)).shape, "uint32")
    shared = settings, sample, kind, key_data
    replicates = loops.update_if(partial(_replicates, estimator), kind != JACKKNIFE, shared, blank)

    def centred(values: Array) -> Array:
        known = ~jnp.isnan(values)
        count = jnp.maximum(known.sum(axis=0, dtype=dtype), 1)
        values = jnp.where(known, values, 0)
        return divide(values - values.sum(axis=0) / count, jnp.sqrt(count), known)

    # The variance of a few draws, or of those from a few units, is itself uncertain.
    valid = jnp.sum(~jnp.isnan(replicates.simple), dtype=dtype)
    df = jnp.where(
        kind == PLACEBO, sample.clusters.count_with(sample.donors, dtype) - 1, resampled_df(sample)
    )
    df = jnp.maximum(jnp.where(kind == JACKKNIFE, df, jnp.minimum(df, valid - 1)), 1)
    controls = jnp.where(kind == PLACEBO, 0, effective_controls)
    return errors_of(sample, jax.tree.map(centred, replicates), controls, df)


def errors_of(sample: Sample, draws: Averages, effective_controls: Array, df: Array) -> Errors:
    """`effective_controls` counts units."""
    clusters, units = (x.count_with(sample.donors, df.dtype) for x in (sample.clusters, Clusters()))
    share = jnp.maximum(clusters, 1) / jnp.maximum(units, 1)
    return Errors(draws, share * effective_controls, df, sample.clusters.numbers)


def scaled(errors: Errors, factor: Array) -> Errors:
    return errors._replace(draws=jax.tree.map(lambda leaf: leaf * factor, errors.draws))
