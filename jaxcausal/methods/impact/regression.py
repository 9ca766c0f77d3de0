"""The spike-and-slab regression, and Gibbs sweeps over it and one set of proposals.

A sweep selects regressors, draws their coefficients, and chooses a member. It needs only cross-products, so
its cost does not grow with the series.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Float32, UInt32

from jaxcausal.methods.impact.series import Series
from jaxcausal_kernels import loops
from jaxcausal_kernels.draws import noise
from jaxcausal_kernels.draws.selection import Pivots, Precisions, choose, gibbs_sweep, relative_weights

_SLAB_WEIGHT = 0.01  # How many observations the slab is worth.
_NOISE_BLOCK = 20  # Sweeps whose random numbers are drawn together.


class Regression(NamedTuple):
    """The static regression. `slab` is the prior precision of its coefficients at unit noise."""

    design: Float[Array, "time regressor"]
    slab: Float[Array, "regressor regressor"]
    log_odds: Float[Array, " regressor"]


class Evidence(NamedTuple):
    """What sweeps need of proposals. `products` are of the regressors and the residual at `reference`."""

    log_weights: Float[Array, " member"]  # The part that does not involve the coefficients.
    products: Float[Array, "column column member"]
    observation_sd: Float[Array, " member"]
    reference: Float[Array, " regressor"]


class Sweep(NamedTuple):
    member: UInt32[Array, ""]
    coefficients: Float[Array, " regressor"]


class _Carry(NamedTuple):
    member: UInt32[Array, ""]
    included: Bool[Array, " regressor"]
    room: Pivots
    sweeps: Sweep
    total_weights: Float32[Array, " member"]
    log_weights: Float[Array, " member"]


def spike_and_slab(series: Series, count: int, expected_size: ArrayLike) -> Regression:
    """R's prior for the first `count` regressors. The level stands in for R's column of ones."""
    design, usable = series.regressors[:, :count], series.usable[:count]
    fitted = jnp.where(series.seen[:, None], design, 0)
    moments = fitted.T @ fitted / series.seen.sum().astype(design.dtype)
    slab = _SLAB_WEIGHT * (moments + jnp.diag(jnp.where(usable, jnp.diagonal(moments), 1))) / 2
    probability = jnp.minimum(expected_size / (usable.sum() + 1), 1).astype(design.dtype)
    return Regression(design, slab, jnp.where(usable, jax.scipy.special.logit(probability), -jnp.inf))


def _row_of(
    products: Float[Array, "column column member"], j: Array, member: Array
) -> Float[Array, " regressor"]:
    """A TPU would fetch each lane's own member in turn, so an accelerator sums over all, masked."""

    def masked(products: Array, j: Array, member: Array) -> Array:
        return jnp.where(lax.iota(jnp.uint32, products.shape[-1]) == member, products[j, :-1], 0).sum(axis=-1)

    return loops.whole(lambda x, j, member: x[j, :-1, member], loops.on_devices(masked))(products, j, member)


def run_sweeps(
    regression: Regression,
    evidence: Evidence,
    member: UInt32[Array, ""],
    included: Bool[Array, " regressor"],
    steps: UInt32[Array, ""],
    most: int,
    seed: UInt32[Array, " 2"],
    stream: Array,
) -> tuple[Sweep, Bool[Array, " regressor"], Float[Array, " member"]]:
    """`steps` sweeps in room for `most`, the last selection, and log weights averaged over coefficients.

    Random numbers come from at most `most` streams, of which `stream` is the first.
    """
    count, products, slab = len(included), evidence.products, regression.slab
    precision, log_sd = evidence.observation_sd**-2, jnp.log(evidence.observation_sd)
    valid = jnp.isfinite(evidence.log_weights + products[-1, -1] + precision)  # Far tails may overflow.
    at_reference = jnp.where(valid, evidence.log_weights - products[-1, -1] / 2, -jnp.inf)
    blank = Sweep(jnp.zeros(most, jnp.uint32), jnp.zeros((most, count), slab.dtype))
    if not count:
        members = jax.vmap(partial(choose, relative_weights(at_reference)))(
            noise.uniforms(seed, stream, most)
        )
        return blank._replace(member=members), included, at_reference

    index, slab_diagonal = lax.iota(jnp.uint32, count), jnp.diagonal(slab)
    diagonals = loops.scan(lambda _, j: (None, products[j, j]), None, index)[1].T
    scores = loops.sum_selected(
        evidence.reference != 0, lambda j: evidence.reference[j] * products[j], products[count]
    )
    scores = scores[:count].T

    def precisions(member: Array) -> Precisions:
        def stacked(data: Array, prior: Array) -> Array:
            return jnp.where(lax.iota(jnp.uint32, 2)[:, None] == 0, data, 0) + prior * precision[member]

        diagonal = stacked(diagonals[member], slab_diagonal)
        return Precisions(lambda j: stacked(_row_of(products, j, member), slab[j]), diagonal, scores[member])

    def weigh_members(included: Array, coefficients: Array) -> Float[Array, " member"]:
        shortfall = evidence.reference - coefficients
        used = included | (shortfall != 0)

        def pair(j: Array, k: Array) -> Array:
            prior = coefficients[j] * coefficients[k] * slab[j, k] * precision
            return shortfall[j] * shortfall[k] * products[j, k] + prior

        def row(j: Array) -> Array:
            own = shortfall[j] * products[j, count] + pair(j, j) / 2 + jnp.where(included[j], log_sd, 0)
            return -loops.sum_selected(used & (index < j), partial(pair, j), own)

        return loops.sum_selected(used, row, at_reference)

    # A regressor's noise goes by its place among those that are used, so padding changes no draw.
    places = jnp.maximum(jnp.cumsum(regression.log_odds > -jnp.inf) - 1, 0)
    uniform_rows = jnp.concatenate([jnp.arange(1), places + 3, jnp.arange(1, 3)])

    def run_block(block: Array, carry: _Carry) -> _Carry:
        first = block * _NOISE_BLOCK
        uniforms = noise.uniforms(seed, stream + first, count + 3, _NOISE_BLOCK)[uniform_rows].T
        normals = noise.normals(seed, stream + first + 1, 2, _NOISE_BLOCK * count // 2)
        normals = normals.reshape(2, count, -1)[:, places].swapaxes(1, 2).reshape(-1, count)

        def sweep(i: Array, carry: _Carry) -> _Carry:
            given = precisions(carry.member), regression.log_odds, uniforms[i, 1:], normals[i]
            included, coefficients, room = gibbs_sweep(carry.included, *given, carry.room)
            log_weights = weigh_members(included, coefficients)
            weights = relative_weights(log_weights)
            member = choose(weights, uniforms[i, 0])
            sweeps = loops.store(carry.sweeps, Sweep(member, coefficients), first + i)
            return _Carry(member, included, room, sweeps, carry.total_weights + weights, log_weights)

        return loops.for_range(
            0, jnp.minimum(steps - jnp.minimum(first, steps), _NOISE_BLOCK), sweep, carry, _NOISE_BLOCK
        )

    @loops.whole
    def run() -> tuple[Sweep, Array, Array, Array]:
        room, no_weights = Pivots.room(count, slab.dtype), jnp.zeros(len(valid), jnp.float32)
        start = _Carry(member, included, room, blank, no_weights, at_reference)
        # With one count of blocks for a whole batch, all its lanes store their sweeps at the same place.
        last = loops.for_range(
            0, (loops.largest_of_lanes(steps) + _NOISE_BLOCK - 1) // _NOISE_BLOCK, run_block, start
        )
        return last.sweeps, last.included, last.total_weights, jnp.where(valid, last.log_weights, -jnp.inf)

    sweeps, selected, total_weights, last = run()
    # Members too unlikely for their weights to register still need ranking.
    return sweeps, selected, jnp.maximum(jnp.log(total_weights), last - last.max())
