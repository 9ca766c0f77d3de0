"""Errors of a panel estimator from refits: Algorithms 2 and 4 of Arkhangelsky et al. (2021).

A replicate is a panel of the same shape with its columns rearranged, so one program serves them all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.method import check_count
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.inference.cells import Averages, Errors, averages_of, schedule_of
from jaxcausal_kernels.compiler import loops
from jaxcausal_kernels.compiler.selected import update_if
from jaxcausal_kernels.linalg.basics import divide

KINDS = ("placebo", "bootstrap", "jackknife")  # `params["errors"]` is a place in this.
PLACEBO, BOOTSTRAP, JACKKNIFE = range(3)
# The fewest treated units for which "auto" takes each. With fewer, resampling them covers too seldom.
_BOOTSTRAP_FROM, _JACKKNIFE_FROM = 10, 30


class Sample(NamedTuple):
    """What an estimator sees. `donors` are never treated, and units that take no part are NaN."""

    outcome: Float[Array, "time unit"]
    treated: Bool[Array, "time unit"]
    donors: Bool[Array, " unit"]
    features: Float[Array, "feature unit"]


# From settings and a sample to each cell's gap. It must not close over a traced value.
Estimator = Callable[[Any, Sample], Float[Array, "time unit"]]


def check_draws(draws: Any) -> int:
    if (count := check_count("draws", draws, 0)) == 1:
        raise ValueError("draws must be 0, for no intervals, or at least 2; got 1.")
    return count


def choose_kind(errors: str, sample: Sample, *, has_jackknife: bool = False) -> tuple[Int[Array, ""], Fault]:
    """The kind of errors asked for or, for "auto", that which suits the number of treated units."""
    treated, donors = sample.treated.any(axis=0).sum(), sample.donors.sum()
    if errors == "auto":
        resampled = jnp.where(has_jackknife & (treated >= _JACKKNIFE_FROM), JACKKNIFE, BOOTSTRAP)
        is_few = (treated == 1) | ((treated < _BOOTSTRAP_FROM) & (donors > treated))
        kind = jnp.where(is_few, PLACEBO, resampled).astype(jnp.int32)
    else:
        kind = jnp.int32(KINDS.index(errors))
    return kind, first_fault(
        fault(Status.TOO_FEW_DONORS, (kind == PLACEBO) & (donors <= treated)),
        fault(Status.TOO_FEW_TREATED, (kind != PLACEBO) & (treated < 2)),
    )


def _placebo(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    """Donors stand in for the treated units, with their gaps. Each has its turn before any has another."""
    ever, units = sample.treated.any(axis=0), jnp.arange(len(sample.donors))
    size, donors = jnp.maximum(ever.sum(), 1), sample.donors.sum()
    shuffle, turn = jnp.divmod(index, jnp.maximum(donors // size, 1))
    noise = jax.random.uniform(jax.random.fold_in(key, shuffle), units.shape, jnp.float32)
    order = jnp.argsort(jnp.where(sample.donors, noise, 2))
    source = jnp.where(ever, order[jnp.cumsum(ever) - 1 + turn * size], units)
    taken = jnp.zeros_like(ever).at[source].max(ever)
    outcome = jnp.where(taken | jnp.isnan(sample.outcome), jnp.nan, sample.outcome[:, source])
    is_new = (size > 1) | (index < donors)
    return Sample(outcome, sample.treated, sample.donors & ~taken, sample.features[:, source]), is_new


def _bootstrap(sample: Sample, key: PRNGKeyArray, index: Array) -> tuple[Sample, Array]:
    present = sample.donors | sample.treated.any(axis=0)
    picks = jax.random.randint(jax.random.fold_in(key, index), present.shape, 0, present.sum(), jnp.int32)
    source = jnp.where(present, jnp.argsort(~present)[picks], jnp.arange(len(present)))
    return jax.tree.map(lambda leaf: leaf[..., source], sample), jnp.asarray(True)


def _replicates(estimator: Estimator, shared: tuple, blank: Averages) -> Averages:
    settings, sample, kind, key_data = shared
    key = jax.random.wrap_key_data(key_data)

    def replicate(index: Array) -> Averages:
        drawn, wanted = lax.cond(kind == PLACEBO, _placebo, _bootstrap, sample, key, index)
        return lax.cond(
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
    *,
    kind: Array,
    draws: int,
    effective_controls: Array,
) -> Errors:
    """Placebo or bootstrap errors, on the sample's scale. If `kind` is the jackknife they are zero."""
    times, dtype = len(sample.outcome), sample.outcome.dtype
    blank = Averages(*(jnp.zeros((draws, *shape), dtype) for shape in ((times,), (2 * times - 1,), (), ())))
    shared = (
        settings,
        sample,
        kind,
        jax.random.bits(key, jax.random.key_data(jax.random.key(0)).shape, "uint32"),
    )
    replicates = update_if(partial(_replicates, estimator), kind != JACKKNIFE, shared, blank)

    def centred(values: Array) -> Array:
        known = ~jnp.isnan(values)
        count = jnp.maximum(known.sum(axis=0, dtype=dtype), 1)
        values = jnp.where(known, values, 0)
        return divide(values - values.sum(axis=0) / count, jnp.sqrt(count), known)

    # The variance of a few draws, or of those from a few donors, is itself uncertain.
    distinct = jnp.where(kind == PLACEBO, jnp.minimum(sample.donors.sum(), draws), draws)
    lone_factor = jnp.where(kind == PLACEBO, 1, 1 + effective_controls)
    return Errors(jax.tree.map(centred, replicates), lone_factor, jnp.maximum(distinct - 1, 1).astype(dtype))


def scaled(errors: Errors, factor: Array) -> Errors:
    return errors._replace(draws=jax.tree.map(lambda leaf: leaf * factor, errors.draws))
