"""Stage 2: a Gibbs sampler for the states, the slope's dynamics, the precisions and the coefficients."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcausal.methods.spatial import regression
from jaxcausal.methods.spatial.packing import Packed, pack
from jaxcausal_kernels import loops
from jaxcausal_kernels.draws import gwishart
from jaxcausal_kernels.draws.stationary import Stable, diagonal_stable, update_stable
from jaxcausal_kernels.linalg.products import matmul
from jaxcausal_kernels.linalg.whitening import restrict, whitener
from jaxcausal_kernels.structured.vector_trend import (
    Path,
    VectorTrend,
    WhitenedGains,
    draw_path,
    filter_gains,
    run_forward,
)
from jaxcausal_kernels.structured.vector_trend_moments import informed_times

SWEEPS_A_ROUND = 10  # The coefficients cost about a sweep and mix at once, so they are drawn once a round.
_METROPOLIS_STEPS_A_UNIT = 8


class Variant(NamedTuple):
    """The static choices."""

    stationary: bool
    univariate: bool
    plug_in: bool


class Target(NamedTuple):
    """One region's data and priors. `values` are net of `estimate`, from which a state's `shift` departs."""

    values: Float[Array, "time unit"]
    seen: Bool[Array, "time unit"]
    design: Float[Array, "time unit slot"]
    selected: Bool[Array, " unit*slot"]
    estimate: Float[Array, " unit*slot"]
    graph: Bool[Array, "unit unit"]
    used: Bool[Array, " unit"]
    initial_var: Float[Array, " state"]
    prior_df: Float[Array, " source"]
    prior_scale: Float[Array, " source"]
    slab_variance: Float[Array, ""]
    slope_mean_sd: Float[Array, ""]
    persistence_sd: Float[Array, ""]


class State(NamedTuple):
    precisions: Float[Array, "*draw source unit unit"]
    covs: Float[Array, "*draw source unit unit"]
    persistence: Stable  # Its matrix is the identity if the slope is a random walk.
    slope_mean: Float[Array, "*draw unit"]
    shift: Float[Array, "*draw unit*slot"]


class Draw(NamedTuple):
    """Parameters, and what they imply. Where the outcome is seen, `counterfactual` is a replicate of it."""

    state: State
    counterfactual: Float[Array, "*draw time unit"]
    level: Float[Array, "*draw time unit"]


class _Noise(NamedTuple):
    start: Array
    path: Array
    replicate: Array
    matrices: Array
    moves: Array
    slope_mean: Array
    uniforms: Array
    chi_squares: Array


def trend_model(target: Target, state: State) -> VectorTrend:
    matrix = state.persistence.matrix
    drift = state.slope_mean - (matrix * state.slope_mean).sum(axis=1)
    return VectorTrend(matrix, drift, state.covs, target.initial_var)


def drift_path(model: VectorTrend, times: int) -> Float[Array, "time unit"]:
    """The level that the drift alone would give."""
    calm = jnp.zeros((times, *model.covs.shape[:2]), model.covs.dtype)
    return run_forward(model, jnp.zeros_like(model.initial_var), calm).level


def run_chains(
    target: Target, key: PRNGKeyArray, *, variant: Variant, chains: int, warmup: int, draws: int
) -> Draw:
    """Draws with leading axes (chain, draw)."""
    skipped = -(-warmup // SWEEPS_A_ROUND)
    rounds = skipped + -(-draws // SWEEPS_A_ROUND)

    def run_chain(item: tuple[Array, Array]) -> Packed:
        spread, numbers = item
        kept = loops.inner_scan(
            lambda position, number: run_round(target, position, jax.random.fold_in(key, number), variant),
            with_gains(target, loops.whole(lambda: _dispersed_start(target, spread, variant))()),
            numbers,
        )[1]
        return jax.tree.map(lambda x: x[skipped:].reshape(-1, x.shape[-1])[:draws], kept)

    # The starts need only differ, and each use of JAX's generator is slow to compile.
    sources, units = len(target.prior_df), len(target.used)
    spreads = np.random.default_rng(0).normal(size=(chains, sources + 2, units))
    numbers = np.arange(chains * rounds, dtype=np.int32).reshape(chains, rounds)
    return loops.map_in_lanes(run_chain, (jnp.asarray(spreads, target.values.dtype), numbers)).unpack()


def with_gains(target: Target, state: State) -> tuple[State, WhitenedGains]:
    """A sampler's position. It needs no covariances of the trend, which would be most of what it carries."""
    gains = filter_gains(trend_model(target, state), target.seen)
    return state, gains._replace(trend_cov=gains.trend_cov[:, :0])


def run_round(
    target: Target, position: tuple[State, WhitenedGains], key: PRNGKeyArray, variant: Variant
) -> tuple[tuple[State, WhitenedGains], Packed]:
    """Draw the coefficients, then sweep a few times. Each sweep gives a `Draw`."""
    state, gains = position
    sources, units = state.covs.shape[:2]
    times, dtype, steps = len(target.values), target.values.dtype, _METROPOLIS_STEPS_A_UNIT * units
    informed = informed_times(target.seen, sources)
    counts = informed.sum(axis=0).astype(dtype)
    degrees = gwishart.chi_square_df((target.prior_df + counts)[:, None], target.graph)
    tries = (gwishart.GAMMA_TRIES, SWEEPS_A_ROUND, sources, units)
    a_sweep = [target.initial_var.shape, state.covs.shape, (steps,), (units,)]
    # Times come last and slots have a key of their own, so that padding changes no draw.
    shapes = [tries, *((SWEEPS_A_ROUND, *x) for x in a_sweep), (times, SWEEPS_A_ROUND, sources + 1, units)]
    (gamma_normals, start, *normals, by_time), (gamma_uniforms, uniforms) = _random(
        key, shapes, [tries, (SWEEPS_A_ROUND, steps, 3)], dtype
    )
    by_time = by_time.swapaxes(0, 1)
    chi_squares = gwishart.chi_squares(degrees, gamma_normals, gamma_uniforms)
    noise = _Noise(start, by_time[:, :, 1:], by_time[:, :, 0], *normals, uniforms, chi_squares)  # type: ignore[call-arg]
    by_slot = jax.random.normal(jax.random.fold_in(key, 2**31), (target.design.shape[2], units), jnp.float32)
    shift_normal = by_slot.T.ravel().astype(dtype)
    exact = gwishart.is_perfectly_ordered(target.graph)

    if not variant.plug_in:
        state = state._replace(shift=_draw_shift(target, trend_model(target, state), gains, shift_normal))

    def sweep(
        position: tuple[State, WhitenedGains], noise: _Noise
    ) -> tuple[tuple[State, WhitenedGains], Packed]:
        state, gains = position
        model = trend_model(target, state)
        explained = regression.fitted(target.design, state.shift)
        path = draw_path(model, gains, target.values - explained, noise.start, noise.path)
        fresh = noise.replicate @ whitener(state.covs[0])[0]
        counterfactual = explained + path.signal + jnp.where(target.seen, fresh, path.disturbances[:, 0])
        drawn = pack(Draw(state, counterfactual, path.level))
        disturbances = path.disturbances
        if variant.stationary:
            state, shocks = _draw_slope_dynamics(target, state, path, informed[:, 2], noise, variant)
            disturbances = disturbances.at[:, 2].set(shocks)
        disturbances = jnp.where(informed[..., None], disturbances, 0)
        sums = jnp.einsum("tsi,tsj->sij", disturbances, disturbances)
        return with_gains(target, loops.whole(_draw_precisions)(target, state, sums, exact, noise)), drawn

    return loops.inner_scan(sweep, (state, gains), noise)


def _draw_shift(target: Target, model: VectorTrend, gains: WhitenedGains, normal: Array) -> Array:
    values = target.values - drift_path(model, len(target.values))
    products = regression.cross_products(model, gains, values, target.design)
    products = products.at[0, 1:].add(-target.estimate / target.slab_variance)
    precision = jnp.ones_like(normal) / target.slab_variance
    root, half_solved = regression.factorise(products, precision, target.selected)
    return regression.solve(root, half_solved + jnp.where(target.selected, normal, 0))


def _draw_slope_dynamics(
    target: Target, state: State, path: Path, informed: Array, noise: _Noise, variant: Variant
) -> tuple[State, Array]:
    """The slope's matrix, then its mean; and the slope's shocks under them."""
    counted, precision = informed[:, None] & target.used, state.precisions[2]
    before = jnp.where(counted, path.slope - state.slope_mean, 0)
    after = jnp.where(counted, jnp.roll(path.slope, -1, axis=0) - state.slope_mean, 0)
    identity = jnp.eye(len(precision), dtype=precision.dtype)

    def log_prior(stable: Stable) -> Array:
        if not variant.univariate:
            return -jnp.square(stable.parameters / target.persistence_sd).sum() / 2
        # Normal in the coefficient itself, times the slope of the map from its parameter.
        square = jnp.square(stable.matrix[0, 0])
        return -square / (2 * target.persistence_sd**2) + jnp.log(square) / 2 + jnp.log1p(-square)

    def draw(squares: Array, cross: Array, totals: Array, count: Array) -> tuple[Stable, Array]:
        sums, size = (squares, cross, precision), target.used.sum()
        stable = update_stable(state.persistence, size, log_prior, sums, noise.moves, noise.uniforms)
        reversion, prior = identity - stable.matrix, target.slope_mean_sd**-2
        weighted = matmul(reversion.T, precision)
        inverse_root = whitener(count * matmul(weighted, reversion) + prior * identity)[1]
        unexplained = totals[1] - (stable.matrix * totals[0]).sum(axis=1)
        pull = (weighted * unexplained).sum(axis=1) - prior * state.slope_mean
        half_solved = (inverse_root * pull).sum(axis=1) + noise.slope_mean
        return stable, jnp.where(target.used, (half_solved[:, None] * inverse_root).sum(axis=0), 0)

    totals, count = jnp.stack([before, after]).sum(axis=1), informed.sum().astype(before.dtype)
    stable, move = loops.whole(draw)(before.T @ before, after.T @ before, totals, count)
    shocks = (after - move) - (before - move) @ stable.matrix.T
    return state._replace(persistence=stable, slope_mean=state.slope_mean + move), shocks


def _draw_precisions(target: Target, state: State, sums: Array, exact: Array, noise: _Noise) -> State:
    identity = jnp.eye(len(target.used), dtype=sums.dtype)

    def draw(inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        precision, scale, normal, chi_square = inputs
        precision = gwishart.update_precision(precision, scale, target.graph, exact, normal, chi_square)
        precision = restrict(precision, target.used)
        inverse_root = whitener(precision)[1]
        return precision, matmul(inverse_root.T, inverse_root)

    scales = sums + target.prior_scale[:, None, None] * identity
    inputs = (state.precisions, scales, noise.matrices, noise.chi_squares)
    precisions, covs = loops.map_in_lanes(draw, inputs)
    return state._replace(precisions=precisions, covs=covs)


def _dispersed_start(target: Target, normal: Float[Array, "source+2 unit"], variant: Variant) -> State:
    sources, units, dtype = len(target.prior_df), len(target.used), target.values.dtype
    identity = jnp.eye(units, dtype=dtype)
    variances = jnp.array([0.5, 0.02, 0.01, 0.01], dtype)[:sources, None] * jnp.exp(normal[:sources] / 2)
    persistence = diagonal_stable(normal[-2] - 1, normal[-1, 0] < 0, target.used.sum())
    if not variant.stationary:
        persistence = persistence._replace(matrix=identity)
    covs, precisions = variances[..., None] * identity, identity / variances[..., None]
    return State(precisions, covs, persistence, jnp.zeros(units, dtype), jnp.zeros_like(target.estimate))


def _random(
    key: PRNGKeyArray,
    normal_shapes: list[tuple[int, ...]],
    uniform_shapes: list[tuple[int, ...]],
    dtype: jnp.dtype,
) -> tuple[list[Array], list[Array]]:
    """Normals and uniforms from one call, in single precision: it is faster, and the same in every type."""
    shapes = uniform_shapes + normal_shapes
    sizes = [math.prod(shape) for shape in shapes]
    # The middles of the generator's steps, so that none is 0.
    flat = jax.random.uniform(key, (sum(sizes),), jnp.float32) + 2.0**-24
    is_normal = jnp.arange(len(flat)) >= sum(sizes[: len(uniform_shapes)])
    flat = jnp.where(is_normal, 2**0.5 * lax.erf_inv(2 * flat - 1), flat)

    def split(flat: Array) -> list[Array]:
        return [
            x.reshape(shape).astype(dtype) for x, shape in zip(lax.split(flat, sizes), shapes, strict=True)
        ]

    parts = loops.whole(split)(flat)
    return parts[len(uniform_shapes) :], parts[: len(uniform_shapes)]
