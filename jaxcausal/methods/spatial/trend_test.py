"""The Kolmogorov-Smirnov test on the trend.

Given a draw of the parameters, the filter gives the posterior of each unit's summed trend at every horizon,
and it is linear in the data. The observed data and the counterfactual sets are therefore columns of one pass,
split by unit. The paper's distance adds up all units' columns. The p-value takes the unit's own alone, since
an effect on a correlated neighbour would otherwise move the trend of a unit that has none.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.methods.spatial import regression
from jaxcausal.methods.spatial.fit import TrendTest
from jaxcausal.methods.spatial.sampler import Draw, State, Target, drift_path, trend_model
from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace.vector_trend import filter_gains
from jaxcausal_kernels.statespace.vector_trend_moments import LevelSums, add_to_level_sums

# Distribution functions are counted in bins, so that memory does not grow with the draws.
_BINS = 256


def trend_test(
    target: Target,
    draws: Draw,
    treated: Bool[Array, "time unit"],
    observed: Bool[Array, "time unit"],
    key: PRNGKeyArray,
    *,
    sets: int,
    samples: int,
    level: ArrayLike,
) -> TrendTest:
    """Compare `target.values`, which are known where `observed`, with `sets` whole counterfactual paths."""
    (times, units), dtype, total = treated.shape, target.values.dtype, len(draws.level)
    samples = min(samples, total)
    replaced = treated & observed
    expected = jnp.where(replaced, draws.counterfactual.mean(axis=0), target.values)
    data_sets = jnp.concatenate([target.values[None], draws.counterfactual[_spaced(sets, total)]])
    departures = jnp.moveaxis(jnp.where(replaced, data_sets - expected, 0), 0, -1)
    predicted = jnp.cumsum(jnp.where(treated, draws.level, 0), axis=1)
    centre, width = predicted.mean(axis=0), 2 * predicted.std(axis=0)
    active = treated.any(axis=1)
    first, end = jnp.argmax(active), times - jnp.argmax(active[::-1])

    def no_sums(columns: int) -> LevelSums:
        states = len(target.initial_var)
        shapes = [(states, columns), (units, columns), (units,), (units, states)]
        return LevelSums(*(jnp.zeros(shape, dtype) for shape in shapes))

    def add_sample(
        tallies: tuple[Array, Array], inputs: tuple[State, Array]
    ) -> tuple[tuple[Array, Array], None]:
        state, normal = inputs
        model = trend_model(target, state)
        gains, drifted = filter_gains(model, observed), drift_path(model, times)

        def shared_step(sums: LevelSums, inputs: tuple[Array, ...]) -> tuple[LevelSums, tuple[Array, Array]]:
            sums = add_to_level_sums(model, gains, sums, *inputs)
            return sums, (sums.mean[:, 0], sums.var)

        values = expected - regression.fitted(target.design, state.shift) - drifted
        mean, var = loops.scan(shared_step, no_sums(1), (jnp.arange(times), values[..., None], treated))[1]
        # One normal serves every data set, so that their differences are free of its noise.
        shared = (
            mean + jnp.cumsum(jnp.where(treated, drifted, 0), axis=0) + jnp.sqrt(jnp.maximum(var, 0)) * normal
        )

        def own_step(time: Array, carry: tuple[LevelSums, Array, Array]) -> tuple[LevelSums, Array, Array]:
            sums, bins, shifts = carry
            columns = jnp.where(jnp.eye(units, dtype=bool)[..., None], departures[time], 0).reshape(units, -1)
            sums = add_to_level_sums(model, gains, sums, time, columns, treated[time])
            moves = sums.mean.reshape(units, units, -1)
            own = jnp.diagonal(moves).T
            both = jnp.stack([moves.sum(axis=1), own]) + (shared[time] - centre[time])[:, None]
            squashed = jnp.nan_to_num(both / jnp.hypot(both, width[time][:, None]))
            found = jnp.clip(((squashed + 1) * (_BINS / 2)).astype(jnp.int32), 0, _BINS - 1)
            return sums, bins.at[time].set(found), shifts.at[time].add(own)

        # The counts stay outside this loop: under vmap it would copy them at every step.
        counts, shifts = tallies
        start = no_sums(units * (sets + 1)), jnp.full(counts.shape[:-1], _BINS, jnp.int32), shifts
        _, bins, shifts = lax.fori_loop(first, end, own_step, start)
        return (counts.at[(*jnp.indices(bins.shape, sparse=True), bins)].add(1, mode="drop"), shifts), None

    tallies = jnp.zeros((times, 2, units, sets + 1, _BINS), jnp.int32), jnp.zeros_like(departures)
    states = jax.tree.map(lambda leaf: leaf[_spaced(samples, total)], draws.state)
    normals = jax.random.normal(key, (samples, units), jnp.float32).astype(dtype)
    tallies = lax.scan(add_sample, tallies, (states, normals))[0]

    def summarise(inputs: tuple[Array, Array, Array]) -> Array:
        return lax.cond(
            inputs[0],
            lambda: jax.vmap(compare, (0, 0, 0, None))(inputs[1][0], inputs[1][1], inputs[2], level),
            lambda: jnp.zeros((units, 6), dtype),
        )

    results = jnp.where(treated[..., None], lax.map(summarise, (active, *tallies)), jnp.nan).T
    return TrendTest(*results, results[-1] < 1 - jnp.asarray(level))  # type: ignore[call-arg]


def compare(
    joint: Int[Array, "set bin"], own: Int[Array, "set bin"], shift: Float[Array, " set"], level: ArrayLike
) -> Float[Array, " 6"]:
    """The numbers of a `TrendTest`, in its order, from histograms. The first set is the observed one."""
    sets, dtype = len(shift) - 1, shift.dtype
    below = jnp.cumsum(joint, axis=1).astype(dtype) / joint[0].sum().astype(dtype)
    excess = below[1:].mean(axis=0) - below[0]
    pairs = (below[1:, None] - below[1:]).max(axis=-1)
    threshold = jnp.quantile(
        pairs.reshape(-1)[1:].reshape(sets - 1, sets + 1)[:, :-1], jnp.asarray(level, dtype)
    )

    # Each set against the pool of all the others, in whole numbers. With no effect the sets are exchangeable.
    counted = jnp.cumsum(own, axis=1)
    excesses = counted.sum(axis=0) - (sets + 1) * counted
    up, down, shift = excesses.max(axis=1), -excesses.min(axis=1), shift - shift.mean()

    def rank(distance: Array, tie_break: Array) -> Array:
        # Distances stop at 1 once the posteriors are apart; their means still order them.
        as_far = (distance > distance[0]) | ((distance == distance[0]) & (tie_break >= tie_break[0]))
        return as_far.astype(dtype).mean()

    p_values = rank(up, shift), rank(down, -shift), rank(jnp.maximum(up, down), jnp.abs(shift))
    return jnp.stack([jnp.maximum(excess.max(), 0), jnp.maximum(-excess.min(), 0), threshold, *p_values])


def _spaced(count: int, total: int) -> Int[Array, " count"]:
    return ((jnp.arange(count) + 0.5) * (total / count)).astype(jnp.int32)
