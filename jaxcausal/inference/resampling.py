"""Errors of a panel estimator from refits: Algorithms 2 and 4 of Arkhangelsky et al. (2021).

A replicate is a panel of the same shape with its columns rearranged, so one program serves them all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.method import check_count
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.inference.cells import Averages, Errors, averages_of, schedule_of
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


# From settings and a sample to each cell's gap. It must not close over a traced value.
Estimator = Callable[[Any, Sample], Float[Array, "time unit"]]


def check_draws(draws: Any) -> int:
    if (count := check_count("draws", draws, 0)) == 1:
        raise ValueError("draws must be 0, for no intervals, or at least 2; got 1.")
    return count


def _effective_treated(sample: Sample) -> Float[Array, ""]:
    """Kish's effective number in the average over time, which an early starter can dominate."""
    shares = shares_of(sample.treated & ~jnp.isnan(sample.outcome), sample.outcome.dtype).sum(axis=0)
    return jnp.round(divide(shares.sum() ** 2, shares @ shares, shares.any()), 2)


def choose_kind(errors: str, sample: Sample, *, has_jackknife: Any = False) -> tuple[Int[Array, ""], Fault]:
    """The kind of errors asked for or, for "auto", that which suits the number of treated units."""
    effective, has_room = _effective_treated(sample), sample.donors.sum() > sample.treated.any(axis=0).sum()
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
    untreated = (~jnp.isnan(sample.outcome) & ~sample.filled & ~sample.treated).sum(
        axis=1, dtype=sample.outcome.dtype
    )
    controls = masked_mean(untreated, sample.treated.any(axis=1) & (untreated > 0))
    return jnp.maximum(jnp.minimum(_effective_treated(sample), controls) - 1, 1)


def _placebo(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    """Donors stand in for the treated units, with their gaps. Each has its turn before any has another."""
    ever, units = sample.treated.any(axis=0), jnp.arange(len(sample.donors))
    size, donors = jnp.maximum(ever.sum(), 1), sample.donors.sum()
    shuffle, turn = jnp.divmod(index, jnp.maximum(donors // size, 1))
    noise = jax.random.uniform(jax.random.fold_in(key, shuffle), units.shape, jnp.float32)
    order = jnp.argsort(jnp.where(sample.donors, noise, 2))
    source = jnp.where(ever, order[jnp.cumsum(ever) - 1 + turn * size], units)
    taken = jnp.zeros_like(ever).at[source].max(ever)
    hidden = taken | jnp.isnan(sample.outcome) | (sample.treated & sample.filled[:, source])
    drawn = sample._replace(
        outcome=jnp.where(hidden, jnp.nan, sample.outcome[:, source]),
        donors=sample.donors & ~taken,
        features=sample.features[:, source],
    )
    return drawn, (size > 1) | (index < donors)


def _bootstrap(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    present = sample.donors | sample.treated.any(axis=0)
    picks = jax.random.randint(jax.random.fold_in(key, index), present.shape, 0, present.sum(), jnp.int32)
    source = jnp.where(present, jnp.argsort(~present)[picks], jnp.arange(len(present)))
    return jax.tree.map(lambda leaf: leaf[..., source], sample), jnp.asarray(True)


def _replicates(estimator: Estimator, shared: tuple, blank: Averages) -> Averages:
    settings, sample, kind, key_data = shared
    key = jax.random.wrap_key_data(key_data)

    def replicate(index: Array) -> Averages:
        drawn, wanted = loops.cond(kind == PLACEBO, _placebo, _bootstrap, sample, key, index)
        return loops.cond(
            wanted,
            lambda: averages_of(estimator(settings, drawn), schedule_of(drawn.treated)),
            lambda: jax.tree.map(lambda leaf: jnp.full_like(leaf[0], jnp.nan), blank),
        )

    return loops.map_in_lanes(replicate, jnp.arange(len(blank.simple), dtype=jnp.int32))


def resample(
    estimator: Estimator,
    settings: Any,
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
    df = jnp.where(kind == PLACEBO, sample.donors.sum(dtype=dtype) - 1, resampled_df(sample))
    df = jnp.maximum(jnp.where(kind == JACKKNIFE, df, jnp.minimum(df, valid - 1)), 1)
    return Errors(jax.tree.map(centred, replicates), jnp.where(kind == PLACEBO, 0, effective_controls), df)


def scaled(errors: Errors, factor: Array) -> Errors:
    return errors._replace(draws=jax.tree.map(lambda leaf: leaf * factor, errors.draws))
