"""The Kolmogorov-Smirnov test on the trend.

Given a draw of the parameters, the filter gives the posterior of each unit's summed trend at every horizon,
and it is linear in the data. The observed data and the counterfactual sets are therefore columns of one pass,
split by unit. The paper's distance adds up all units' columns. The p-value takes the unit's own alone, since
an effect on a correlated neighbour would otherwise move the trend of a unit that has none.
"""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.methods.spatial import regression
from jaxcausal.methods.spatial.fit import TrendTest
from jaxcausal.methods.spatial.sampler import Draw, State, Target, drift_path, trend_model
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import safe_sqrt
from jaxcausal_kernels.structured.vector_trend import filter_gains
from jaxcausal_kernels.structured.vector_trend_moments import LevelSums, add_to_level_sums

# Distribution functions are counted in bins, so that memory does not grow with the draws.
_BINS = 256
_SCALE_DRAWS = 32  # The bins need only the rough place and spread of the sums.


def trend_test(
    target: Target,
    draws: Draw,
    treated: Bool[Array, "time unit"],
    observed: Bool[Array, "time unit"],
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
    centre, width = _bin_scale(draws.level[_spaced(min(_SCALE_DRAWS, total), total)], treated)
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
        values = expected - regression.fitted(target.design, state.shift) - drifted

        def shared_step(carry: tuple[LevelSums, Array], time: Array) -> tuple[tuple[LevelSums, Array], Array]:
            sums = add_to_level_sums(model, gains, carry[0], time, values[time, :, None], treated[time])
            drift_sum = carry[1] + jnp.where(treated[time], drifted[time], 0)
            # One normal serves every data set, so that their differences are free of its noise.
            return (sums, drift_sum), sums.mean[:, 0] + drift_sum + safe_sqrt(sums.var) * normal

        shared = loops.scan(shared_step, (no_sums(1), jnp.zeros(units, dtype)), jnp.arange(times))[1]

        def own_step(time: Array, carry: tuple[LevelSums, Array, Array]) -> tuple[LevelSums, Array, Array]:
            sums, bins, shifts = carry
            columns = jnp.where(jnp.eye(units, dtype=bool)[..., None], departures[time], 0).reshape(units, -1)
            sums = add_to_level_sums(model, gains, sums, time, columns, treated[time])
            moves = sums.mean.reshape(units, units, -1)
            own = jnp.diagonal(moves).T
            both = jnp.stack([moves.sum(axis=1), own], axis=1) + (shared[time] - centre[time])[:, None, None]
            squashed = jnp.nan_to_num(both / jnp.hypot(both, width[time][:, None, None]))
            found = jnp.clip(((squashed + 1) * (_BINS / 2)).astype(jnp.int32), 0, _BINS - 1)
            return sums, bins.at[time].set(found), shifts.at[time].add(own)

        # The counts stay outside this loop: under vmap it would copy them at every step.
        counts, shifts = tallies
        start = no_sums(units * (sets + 1)), jnp.full(counts.shape[:-1], _BINS, jnp.int32), shifts
        _, bins, shifts = loops.for_range(first, end, own_step, start, times)
        return (counts.at[(*jnp.indices(bins.shape, sparse=True), bins)].add(1, mode="drop"), shifts), None

    tallies = jnp.zeros((times, units, 2, sets + 1, _BINS), jnp.int32), jnp.zeros_like(departures)
    states = jax.tree.map(lambda leaf: leaf[_spaced(samples, total)], draws.state)
    tallies = loops.inner_scan(add_sample, tallies, (states, jnp.asarray(_even_normals(samples), dtype)))[0]

    def summarise(cell: tuple[Array, Array, Array]) -> Array:
        is_treated, counts, shift = cell
        return loops.cond(
            is_treated, lambda: compare(counts, shift, level), lambda: jnp.full(6, jnp.nan, dtype)
        )

    cells = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (treated, *tallies))
    results = loops.whole(lambda x: tuple(x.reshape(times, units, -1).T))(lax.map(summarise, cells))
    return TrendTest(*results, results[-1] < 1 - jnp.asarray(level))  # type: ignore[call-arg]


def _bin_scale(
    levels: Float[Array, "draw time unit"], treated: Bool[Array, "time unit"]
) -> tuple[Array, Array]:
    """The mean of the levels' running sums over the treated times, and twice their standard deviation."""

    def step(sums: Array, time: Array) -> tuple[Array, tuple[Array, Array]]:
        sums += jnp.where(treated[time], levels[:, time], 0)
        return sums, (sums.mean(axis=0), 2 * sums.std(axis=0))

    return loops.scan(step, jnp.zeros_like(levels[:, 0]), jnp.arange(len(treated)))[1]


def compare(
    counts: Int[Array, "2 set bin"], shift: Float[Array, " set"], level: ArrayLike
) -> Float[Array, " 6"]:
    """The numbers of a `TrendTest`, in its order. The first set is the observed one.

    The two histograms are of the trend given all units' treated outcomes, and given the unit's own.
    """
    sets, dtype = len(shift) - 1, shift.dtype
    joint, own = jnp.cumsum(counts, axis=-1)
    below = joint.astype(dtype) / joint[0, -1].astype(dtype)
    excess = below[1:].mean(axis=0) - below[0]
    pairs = (below[1:, None] - below[1:]).max(axis=-1)
    threshold = jnp.quantile(
        pairs.reshape(-1)[1:].reshape(sets - 1, sets + 1)[:, :-1], jnp.asarray(level, dtype)
    )

    # Each set against the pool of all the others, in whole numbers. With no effect the sets are exchangeable.
    excesses = own.sum(axis=0) - (sets + 1) * own
    up, down, shift = excesses.max(axis=1), -excesses.min(axis=1), shift - shift.mean()
    distances = jnp.stack([up, down, jnp.maximum(up, down)])
    means = jnp.stack([shift, -shift, jnp.abs(shift)])
    # Distances stop at 1 once the posteriors are apart; their means still order them.
    as_far = jnp.where(distances == distances[:, :1], means >= means[:, :1], distances > distances[:, :1])
    one_sided = jnp.stack([excess, -excess]).max(axis=1, initial=0)
    return jnp.concatenate([one_sided, threshold[None], as_far.astype(dtype).mean(axis=1)])


def _even_normals(count: int) -> list[float]:
    """Normal quantiles at golden-ratio steps, which cover the law more evenly than random draws."""
    return [NormalDist().inv_cdf((0.5 + step * (5**0.5 - 1) / 2) % 1) for step in range(count)]


def _spaced(count: int, total: int) -> Int[np.ndarray, " count"]:
    return (2 * np.arange(count) + 1) * total // (2 * count)
