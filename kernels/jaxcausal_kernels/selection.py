"""One Gibbs sweep of spike-and-slab regression, on fixed shapes.

The coefficients are integrated out while columns are selected (George and McCulloch 1997). The sweep operator
(Goodnight 1979) keeps the posterior and prior precisions pivoted on the included columns. The odds of adding
or dropping any column can then be read off, and only an accepted change costs more than a vector operation.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, UInt32

from jaxcausal_kernels.noise import to_normal

Carry = TypeVar("Carry")


class SweepNoise(NamedTuple):
    flip_odds: Float32[Array, "*sweep column"]
    normal: Float32[Array, "*sweep column"]
    swap: Float32[Array, "*sweep 2"]

    @classmethod
    def from_uniforms(cls, uniform: Float32[Array, "*sweep 2*column+2"]) -> "SweepNoise":
        flip, normal = jnp.split(uniform[..., 2:], 2, axis=-1)
        return cls(flip / (1 - flip), to_normal(normal), uniform[..., :2])


def gibbs_sweep(
    included: Bool[Array, " column"],
    products: Float[Array, "column column+1"],
    slab_precision: Float[Array, "column column"],
    log_prior_odds: Float[Array, " column"],
    noise: SweepNoise,
) -> tuple[Bool[Array, " column"], Float[Array, " column"]]:
    """Update which columns are included, then draw their coefficients.

    `products` is X'[X, y] for data whitened to unit noise. Included coefficients are normal about zero, with
    their block of `slab_precision`. Infinite odds force a column in or out.
    """
    prior = jnp.pad(slab_precision, ((0, 0), (0, 1)))
    table = _pivot_each(jnp.stack([products + prior, prior]), included)
    table, included = _flip(table, included, log_prior_odds, noise.flip_odds)
    table, included = _swap(table, included, log_prior_odds, noise.swap)
    return included, _draw_coefficients(table[0], included, noise.normal)


def choose(
    log_weights: Float[Array, " option"], uniform: Float32[Array, ""]
) -> tuple[UInt32[Array, ""], Array]:
    """A categorical draw, and each option's probability."""
    weights = jnp.exp((log_weights - log_weights.max()).astype(jnp.float32))
    running = jnp.matmul(weights, jnp.tri(len(weights), dtype=jnp.float32).T, precision="highest")
    return first((running >= uniform * running[-1]) & (weights > 0)), weights / running[-1]


def first(flags: Bool[Array, " n"]) -> UInt32[Array, ""]:
    """The index of the first flag that is set, or the length."""
    return jnp.where(flags, lax.iota(jnp.uint32, len(flags)), len(flags)).min()


def for_each(flags: Bool[Array, " n"], body: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """A loop over the flags that are set, whose cost grows with their number alone."""
    index = lax.iota(jnp.uint32, len(flags))

    def step(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return first(flags & (index > state[0])), body(*state)

    return lax.while_loop(lambda state: state[0] < len(flags), step, (first(flags), start))[1]


def _pivot(j: Array, table: Float[Array, "2 column column+1"]) -> Array:
    """Sweep column `j` in or, if it is in and so has a negative diagonal, out."""
    is_j = lax.iota(jnp.uint32, table.shape[-1]) == j
    row = lax.dynamic_index_in_dim(table, j, axis=1, keepdims=False)
    pivot = lax.dynamic_index_in_dim(row, j, axis=1)
    row = jnp.where(is_j, -jnp.sign(pivot), row)
    return jnp.where(is_j[:-1, None] | is_j, 0, table) - row[:, :-1, None] * (row / pivot)[:, None]


def _pivot_each(table: Array, flags: Bool[Array, " column"]) -> Array:
    return for_each(flags, _pivot, table)


def _diagonals(table: Array) -> Float[Array, "2 column"]:
    return table.reshape(2, -1)[:, :: table.shape[-1] + 1]


def _flip(table: Array, included: Array, log_prior_odds: Array, thresholds: Array) -> tuple[Array, Array]:
    """Offer each column in turn the other state, skipping ahead to the next that takes it."""
    index = lax.iota(jnp.uint32, len(included))

    def next_flip(table: Array, included: Array, remaining: Array) -> Array:
        posterior, prior = jnp.abs(_diagonals(table))
        gain = log_prior_odds + table[0, :, -1] ** 2 / (2 * posterior)
        odds = jnp.exp(jnp.where(included, -gain, gain).astype(jnp.float32)) * jnp.sqrt(prior / posterior)
        return first(remaining & (odds > thresholds))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        j, table, included = state
        table, included = _pivot(j, table), included ^ (index == j)
        return next_flip(table, included, index > j), table, included

    start: tuple[Array, ...] = next_flip(table, included, jnp.ones_like(included)), table, included
    _, table, included = lax.while_loop(lambda state: state[0] < len(index), step, start)
    return table, included


def _swap(table: Array, included: Array, log_prior_odds: Array, uniforms: Array) -> tuple[Array, Array]:
    """Redraw which column fills one place in the model. Flips alone pass slowly between near copies."""
    index = lax.iota(jnp.uint32, len(included))
    movable = included & (log_prior_odds < jnp.inf)
    old = choose(jnp.where(movable, 0.0, -jnp.inf), uniforms[0])[0]
    without = _pivot(old, table)
    posterior, prior = jnp.abs(_diagonals(without))
    score = log_prior_odds + without[0, :, -1] ** 2 / (2 * posterior)
    score += jnp.log((prior / posterior).astype(jnp.float32)) / 2
    new = choose(jnp.where(included & (index != old), -jnp.inf, score), uniforms[1])[0]
    changed = ((index == old) ^ (index == new)) & (old < len(index)) & (new < len(index))
    return _pivot_each(table, changed), included ^ changed


def _draw_coefficients(swept: Float[Array, "column column+1"], included: Array, normal: Array) -> Array:
    """Draw each given those before it. The included block holds minus their covariance, then their means."""
    last = lax.iota(jnp.uint32, swept.shape[-1]) == len(included)

    def condition(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, values = state
        row = table[j] * lax.rsqrt(jnp.abs(table[j, j]))
        return table + row[:-1, None] * jnp.where(last, 0, row), values - row[:-1] * normal[j]

    return jnp.where(included, for_each(included, condition, (swept, swept[:, -1]))[1], 0)
