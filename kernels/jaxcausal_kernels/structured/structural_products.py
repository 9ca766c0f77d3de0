"""Cross-products of many series under the covariance of a structural model, for many parameter values."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.products import weighted_sum
from jaxcausal_kernels.structured.structural import ModelBatch, States

# Up to this many columns, summing their products in the loop is faster than matrix products afterwards.
_SUMMED_COLUMNS = 12
_BLOCK = 64  # Times whose innovations stay in a CPU's cache.


class _Progress(NamedTuple):
    """Logarithms are slow, so the filter keeps the determinant as a mantissa and an exponent."""

    states: States
    mantissa: Float[Array, " lane"]
    exponent: Int[Array, " lane"]


class _Step(NamedTuple):
    innovation: Float[Array, "column lane"]
    precision: Float[Array, " lane"]
    gain: Float[Array, "state lane"]


def whitened_products(
    model: ModelBatch, columns: Float[Array, "time column"], seen: Bool[Array, " time"], stop: Int[Array, ""]
) -> tuple[Float[Array, " lane"], Float[Array, "column column lane"], States]:
    """With S the series' covariance at the times seen: log det S, and `columns.T @ inv(S) @ columns`.

    Nothing is seen from `stop` on. The states are those at `stop`, with each column taken as the series.
    """
    count, lanes, dtype = columns.shape[1], len(model.observation_var), columns.dtype
    columns, stop = jnp.where(seen[:, None], columns, 0), stop.astype(jnp.uint32)

    def add_time(t: Array, carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        progress, step = _advance(model, columns, seen, t, carry[0])
        return progress, carry[1] + step.innovation[:, None] * (step.innovation * step.precision)

    def add_block(block: Array, carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        first = block * _BLOCK
        progress, products = _block_products(model, columns, seen, first, stop, carry[0])
        return progress, carry[1] + products

    @loops.whole
    def run() -> tuple[_Progress, Array]:
        progress = _Progress(model.first_states(count), jnp.ones(lanes, dtype), jnp.zeros(lanes, jnp.int32))
        start = progress, jnp.zeros((count, count, lanes), dtype)
        if count <= _SUMMED_COLUMNS:
            return loops.for_range(0, stop, add_time, start, len(seen))
        return loops.for_range(0, (stop + _BLOCK - 1) // _BLOCK, add_block, start, -(-len(seen) // _BLOCK))

    (states, mantissa, exponent), products = run()
    return jnp.log(mantissa) + math.log(2) * exponent.astype(dtype), products, states


def _advance(
    model: ModelBatch, columns: Array, seen: Array, t: Array, progress: _Progress
) -> tuple[_Progress, _Step]:
    (mean, cov), mantissa, exponent = progress
    cross, variance = model.forecast_var(t, cov)
    precision = jnp.where(seen[t], 1 / variance, 0)
    step = _Step(columns[t][:, None] - weighted_sum(model.loadings[t], mean), precision, cross * precision)
    mean = model.move(t, mean + step.gain[:, None] * step.innovation)
    mantissa, carried = _split_exponent(mantissa * jnp.where(seen[t], variance, 1))
    return _Progress(
        States(mean, model.next_cov(t, cov, cross, precision)), mantissa, exponent + carried
    ), step


def _block_products(
    model: ModelBatch, columns: Array, seen: Array, first: Array, stop: Array, before: _Progress
) -> tuple[_Progress, Float[Array, "column column lane"]]:
    """What a block of times adds to the products.

    A backward pass (de Jong 1989) applies inv(S) to the columns less their forecasts from before the block.
    The other factor, the columns themselves, is then common to the lanes, so one matrix product serves all.
    """
    mean, length = before.states.mean, jnp.minimum(stop - first, _BLOCK)
    size, count, lanes = mean.shape
    adjoint = model._replace(trend=None if model.trend is None else model.trend.swapaxes(0, 1))

    def forward(i: Array, carry: tuple) -> tuple:
        progress, step = _advance(model, columns, seen, first + i, carry[0])
        return progress, loops.store(carry[1], (step.innovation * step.precision, step.gain), i)

    @loops.whole
    def solve() -> tuple[_Progress, Array, Array]:
        room = jnp.ones((_BLOCK, count, lanes), mean.dtype), jnp.ones((_BLOCK, size, lanes), mean.dtype)
        after, (weighted, gains) = loops.for_range(0, length, forward, (before, room), _BLOCK)

        def backward(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            i = length - 1 - done
            score = adjoint.move(first + i, carry[0])
            row = weighted[i] - (gains[i][:, None] * score).sum(axis=0)
            return score + model.loadings[first + i][:, None, None] * row, loops.store(carry[1], row, i)

        blank = jnp.zeros_like(mean), jnp.zeros_like(weighted)
        score, solved = loops.for_range(0, length, backward, blank, _BLOCK)
        return after, score, solved.reshape(_BLOCK, -1)

    after, score, solved = solve()
    own = lax.dynamic_slice_in_dim(jnp.pad(columns.T, ((0, 0), (0, _BLOCK))), first, _BLOCK, 1)
    products = jnp.matmul(own, solved, precision="highest").reshape(count, count, lanes)
    return after, products - sum(left[:, None] * right for left, right in zip(mean, score, strict=True))


def _split_exponent(values: Array) -> tuple[Array, Array]:
    """A quicker `frexp`, for positive normal numbers. Mantissas lie from 1 to 2."""
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{info.bits}"))
    exponent = (bits >> info.nmant) - (info.maxexp - 1)
    return lax.bitcast_convert_type(bits - (exponent << info.nmant), values.dtype), exponent.astype(jnp.int32)
