"""Order statistics of many draws.

XLA sorts slowly on a CPU, so there each order statistic is found by an exact search. One vectorised pass
counts the draws below a threshold and finds its two neighbours, and about four passes are enough.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from jaxcausal_kernels import loops

# After this many interpolations every other step is a bisection, which bounds the cost of odd shapes.
_TRUSTED_STEPS = 6


@jax.custom_jvp
def tail_values(
    draws: Float[Array, "draw *shape"],
    depth: Int[Array, ""],
    mean: Float[Array, "*shape"],
    sd: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The `depth`-th smallest and largest draws, counting from one. `mean` and `sd` only guide the search."""
    rows = _rows(draws).astype(jnp.promote_types(draws.dtype, jnp.float32))
    ranks = jnp.stack([depth, len(draws) + 1 - depth]).astype(jnp.int32)
    select = loops.whole(_by_search, loops.on_devices(lambda rows, ranks, *_: jnp.sort(rows)[:, ranks - 1]))
    found = select(rows, ranks, *(x.ravel().astype(rows.dtype) for x in (mean, sd)))
    lower, upper = found.T.reshape(2, *draws.shape[1:]).astype(draws.dtype)
    return lower, upper


@tail_values.defjvp
def _tail_tangents(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    values = tail_values(*primals)
    chosen = [(primals[0] == value).astype(value.dtype) for value in values]
    return values, tuple((x / jnp.maximum(x.sum(axis=0), 1) * tangents[0]).sum(axis=0) for x in chosen)


def largest(values: Float[Array, " n"]) -> Float[Array, ""]:
    """`jnp.nanmax`, which on a CPU does not vectorise."""
    nans = 2 ** jnp.finfo(values.dtype).nmant - 1  # Adding so many wraps their keys round to the bottom.
    return _to_values((_to_keys(values) + nans).max() - nans, values.dtype)


def smaller_tail(draws: Float[Array, "draw *shape"]) -> Int[Array, "*shape"]:
    """The smaller of the numbers of draws at most zero and at least zero."""
    rows, zero = _rows(lax.stop_gradient(draws)), jnp.int32(0)
    flags = (rows <= 0).astype(jnp.int32), (rows >= 0).astype(jnp.int32)
    counts = lax.reduce(flags, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,))
    return jnp.minimum(*counts).reshape(draws.shape[1:])


def mean_and_squares(
    draws: Float[Array, "draw *shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The mean, and the sum of squares about it."""
    rows = _rows(draws)
    mean = _row_sums(rows) / len(draws)
    return mean.reshape(draws.shape[1:]), _row_sums(jnp.square(rows - mean[:, None])).reshape(draws.shape[1:])


def _row_sums(rows: Float[Array, "row draw"]) -> Float[Array, " row"]:
    """As a product of several short rows the sum vectorises, even inside a loop compiled whole."""
    pieces = math.gcd(rows.shape[1], 8)
    ones = jnp.ones(rows.shape[1] // pieces, rows.dtype)
    return jnp.matmul(rows.reshape(-1, len(ones)), ones, precision="highest").reshape(-1, pieces).sum(axis=1)


def _rows(draws: Float[Array, "draw *shape"]) -> Float[Array, "row draw"]:
    return draws.reshape(len(draws), math.prod(draws.shape[1:])).T


@jax.jit
def _by_search(
    rows: Float[Array, "row draw"],
    ranks: Int[Array, " rank"],
    means: Float[Array, " row"],
    sds: Float[Array, " row"],
) -> Float[Array, "row rank"]:
    # Tukey's approximation to the normal scores: against it, bell-shaped draws lie on a line.
    shares = [(rank - 0.375) / (rows.shape[1] + 0.25) for rank in range(rows.shape[1] + 1)]
    scores = jnp.array([5.063 * (abs(share) ** 0.135 - (1 - share) ** 0.135) for share in shares], rows.dtype)

    def search_row(_: None, inputs: tuple[Array, ...]) -> tuple[None, Array]:
        row, mean, sd = inputs
        keys = _to_keys(row)
        high, low = _split(keys, jnp.zeros((), keys.dtype))[1:]
        return None, lax.map(
            lambda rank: _search(keys, low, high, mean + sd * scores[rank], rank, scores), ranks
        )

    return loops.inner_scan(search_row, None, (rows, means, sds))[1]


def _search(
    keys: UInt[Array, " draw"], low: Array, high: Array, expected: Array, rank: Array, scores: Array
) -> Array:
    """Narrow a bracket of two draws, `low` and `high`, whose ranks are `first` and `last`."""

    def is_open(state: tuple[Array, ...]) -> Array:
        _, low, first, high, last = state
        differ = _to_values(low, scores.dtype) < _to_values(high, scores.dtype)  # The two zeros do not.
        return differ & (first < rank) & (rank < last)

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, low, first, high, last = state
        left, right = _to_values(low, scores.dtype), _to_values(high, scores.dtype)
        share = (scores[rank] - scores[first]) / (scores[last] - scores[first])
        guess = _to_keys(jnp.where(step == 0, expected, left + share * (right - left)))
        guess = jnp.where((step >= _TRUSTED_STEPS) & (step & 1 == 0), low + ((high - low) >> 1), guess)
        count, below, above = _split(keys, jnp.clip(guess, low + 1, high))
        kept = (low, first, below, count), (above, count + 1, high, last)
        return step + 1, *(jnp.where(count >= rank, a, b) for a, b in zip(*kept, strict=True))

    start: tuple[Array, ...] = jnp.int32(0), low, jnp.int32(1), high, jnp.int32(len(keys))
    _, low, first, high, _ = loops.while_loop(is_open, narrow, start)
    return _to_values(jnp.where(first >= rank, low, high), scores.dtype)


def _split(keys: UInt[Array, " draw"], threshold: Array) -> tuple[Array, Array, Array]:
    """How many keys lie below the threshold, the largest of them, and the smallest of the others."""
    ahead = keys - threshold  # Keys below the threshold wrap round to the top.
    zero = jnp.zeros((), keys.dtype)
    count, most, least = lax.reduce(
        ((keys < threshold).astype(keys.dtype), ahead, ahead),
        (zero, zero, ~zero),
        lambda a, b: (a[0] + b[0], lax.max(a[1], b[1]), lax.min(a[2], b[2])),
        (0,),
    )
    return count.astype(jnp.int32), threshold + most, threshold + least


def _to_keys(values: Array) -> Array:
    """Unsigned integers in the order of the values. Unlike floats, their reductions vectorise."""
    width = 8 * values.dtype.itemsize
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"uint{width}"))
    return bits ^ (-(bits >> (width - 1)) | (jnp.ones_like(bits) << (width - 1)))


def _to_values(keys: Array, dtype: jnp.dtype) -> Array:
    width = 8 * keys.dtype.itemsize
    return lax.bitcast_convert_type(
        keys ^ (((keys >> (width - 1)) - 1) | (jnp.ones_like(keys) << (width - 1))), dtype
    )
