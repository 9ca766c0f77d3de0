"""The regression's columns, in standard units, so that results do not depend on the data's.

Covariates are scaled but not centred: their coefficients move independently, so the origin is part of the
model.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxcausal.core.padding import real_units, time_count
from jaxcausal.core.panel import Panel
from jaxcausal.methods.transfer.covariates import pre_period_window
from jaxcausal.methods.transfer.settings import Model
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.linalg.masks import fold, masked_mean, varies
from jaxcausal_kernels.platforms import Target

_SLAB_ELEMENTS = 2**20  # For each fit, or for a whole batch on a TPU, which pads them.


class Columns(NamedTuple):
    """Each column keeps its broadcast shape until one time's rows are needed. Intercepts come first."""

    baseline: tuple[Float[Array, "#time #unit"], ...]
    effect: tuple[Float[Array, "#time #unit"], ...]
    dose: Float[Array, "time unit"]

    def stacked(self) -> tuple[Float[Array, "column unit"], Float[Array, "column unit"]]:
        """One time's baseline and effect columns."""
        baseline, effect = (
            jnp.stack([jnp.broadcast_to(column, self.dose.shape) for column in side])
            for side in (self.baseline, self.effect)
        )
        return baseline, effect

    def rows(self) -> Float[Array, "column unit"]:
        """One time's baseline columns, and then its effect columns times the dose."""
        baseline, effect = self.stacked()
        return jnp.concatenate([baseline, effect * self.dose])


class Working(NamedTuple):
    """The standardised response and precisions of a Gaussian regression. Precision zero leaves a cell out."""

    values: Float[Array, "time unit"]
    precision: Float[Array, "time unit"]
    effective_count: Float[Array, " unit"]  # Each unit's observations, less what robust weights remove.


class Design(NamedTuple):
    columns: Columns
    working: Working
    outcome: Float[Array, "time unit"]
    weights: Float[Array, "time unit"]
    present: Bool[Array, "time unit"]  # Every covariate is known.
    used: Bool[Array, "time unit"]  # Enters the likelihood.
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    dose_scale: Float[Array, ""]
    # What one standard unit of each coefficient is in the data's units.
    baseline_unit: Float[Array, " column"]
    effect_unit: Float[Array, " column"]
    # On the intercepts' prior variance, which must span the covariates' distance from zero.
    prior_multiplier: Float[Array, ""]
    real_times: Bool[Array, " time"]  # These and the next are no padding.
    real_units: Bool[Array, " unit"]

    @property
    def seen(self) -> Bool[Array, "time unit"]:
        return self.present & ~jnp.isnan(self.outcome)


def _moments(values: Array, mask: Array) -> tuple[Array, Array]:
    values = lax.stop_gradient(values)
    counts = fold(mask, values.shape).astype(values.dtype)
    total = jnp.maximum(counts.sum(), 1)
    mean = jnp.where(counts > 0, counts * values, 0).sum() / total
    deviations = jnp.where(counts > 0, values - mean, 0)
    size = jnp.abs(deviations).max()  # Squares of raw data can overflow float32.
    sd = size * safe_sqrt((counts * divide(deviations, size, size > 0) ** 2).sum() / total)
    return mean, jnp.where(sd > 0, sd, 1)


def build_design(model: Model, panel: Panel) -> Design:
    dtype, shape = panel.outcome.dtype, panel.outcome.shape
    present = jnp.ones(shape, bool)
    for name in {*model.baseline, *model.effect}:
        present &= ~jnp.isnan(panel.covariates[name])
    used = present & ~jnp.isnan(panel.outcome)
    if model.pre_period is not None:
        # These outcomes are a covariate now, and cannot be evidence for its coefficient too.
        used &= ~pre_period_window(panel, model.pre_period)[:, None]
    weights = jnp.ones(shape, dtype)
    if model.weights is not None:
        given = jnp.broadcast_to(panel.covariates[model.weights], shape)
        weights = jnp.where(given > 0, given, masked_mean(given, used))

    response = model.first_predictor(panel.outcome)
    centre, spread = _moments(response, used)
    values = jnp.where(used, response - centre, 0) / spread
    dose_scale = lax.stop_gradient(masked_mean(jnp.abs(panel.treatment), used & panel.treated))
    dose_scale = jnp.where(dose_scale > 0, dose_scale, 1)
    one = jnp.ones((), dtype)
    standard, sds, prior_multiplier = {}, {}, one
    for name in dict.fromkeys([*model.baseline, *model.effect]):
        mean, sds[name] = _moments(panel.covariates[name], used)
        standard[name] = jnp.nan_to_num(panel.covariates[name]) / sds[name]
        prior_multiplier += (mean / sds[name]) ** 2
    baseline, effect = (
        (one[None, None], *(standard[name] for name in names)) for names in (model.baseline, model.effect)
    )
    baseline_unit, effect_unit = (
        spread / jnp.stack([one, *(sds[name] for name in names)]) for names in (model.baseline, model.effect)
    )
    if model.joint_units is not None:
        baseline = (baseline[0], *(_varying_part(column, used) for column in baseline[1:]))
    return Design(
        columns=Columns(baseline, effect, panel.treatment / dose_scale),
        working=Working(values, jnp.where(used, weights, 0), used.sum(axis=0, dtype=dtype)),
        outcome=panel.outcome,
        weights=weights,
        present=present,
        used=used,
        centre=centre,
        spread=spread,
        dose_scale=dose_scale,
        baseline_unit=baseline_unit,
        effect_unit=effect_unit / dose_scale,
        prior_multiplier=prior_multiplier,
        real_times=jnp.arange(shape[0]) < time_count(panel),
        real_units=real_units(panel),
    )


def _varying_part(column: Array, used: Array) -> Array:
    """A unit's own intercept absorbs a covariate that is constant for that unit."""
    return jnp.where(varies(column, used, axis=0), column, 0)


def at_time(tree: PyTree, t: Array) -> PyTree:
    return jax.tree.map(lambda x: x[0] if len(x) == 1 else lax.dynamic_index_in_dim(x, t, 0, False), tree)


def map_time(function: Callable[..., PyTree], columns: Columns, *rest: PyTree) -> PyTree:
    """`function` on each time's slices, in slabs that bound the memory of the stacked columns."""
    leaves, structure = jax.tree.flatten((columns, *rest))
    times, units = columns.dose.shape
    varying = {i: leaf for i, leaf in enumerate(leaves) if len(leaf) == times}

    def one(slices: dict[int, Array]) -> PyTree:
        merged = [slices[i] if i in slices else leaf[0] for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    one_of, consts = loops.closure(one, loops.first_shapes(varying))
    a_time = units * (len(columns.baseline) + len(columns.effect))

    def in_slabs(elements: int) -> Callable[..., PyTree]:
        return lambda consts, varying: _in_slabs(partial(one_of, consts), varying, max(elements // a_time, 1))

    def for_batch(target: Target) -> Callable[..., PyTree] | None:
        return in_slabs(_SLAB_ELEMENTS // target.lanes) if target.platform == "tpu" else None

    return loops.whole(in_slabs(_SLAB_ELEMENTS), for_batch)(consts, varying)


def _in_slabs(one: Callable[[PyTree], PyTree], varying: dict[int, Array], slab: int) -> PyTree:
    times = len(next(iter(varying.values())))
    if slab >= times:
        return jax.vmap(one)(varying)

    def one_slab(start: Array) -> PyTree:
        return jax.vmap(one)({i: lax.dynamic_slice_in_dim(x, start, slab) for i, x in varying.items()})

    # The last slab overlaps the one before. Splitting off a remainder would copy every input.
    starts = np.minimum(np.arange(0, times, slab), times - slab)
    number = np.arange(times) // slab
    return jax.tree.map(lambda x: x[number, np.arange(times) - starts[number]], lax.map(one_slab, starts))
