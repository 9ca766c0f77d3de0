"""The Gibbs sampler, with the states integrated out of every step.

It runs in rounds. Each round draws a pool of standard deviations and whitens the outcome and the regressors
under every member. A sweep then needs only those cross-products, so its cost does not grow with the series.
It selects regressors, draws their coefficients, and chooses a member of the pool.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.pool import Proposal, adapt, draw_pool
from jaxcausal.methods.impact.priors import Priors
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels import loops, noise
from jaxcausal_kernels.selection import SweepNoise, choose, for_each, gibbs_sweep
from jaxcausal_kernels.statespace.structural import whitened_products

_SWEEPS = 200  # In a round.
_SLAB_WEIGHT = 0.01  # How many observations the slab is worth.


class Regression(NamedTuple):
    """The static regression. `slab` is the prior precision of its coefficients at unit noise."""

    design: Float[Array, "time regressor"]
    slab: Float[Array, "regressor regressor"]
    log_odds: Float[Array, " regressor"]


class State(NamedTuple):
    free: Float[Array, " parameter"]
    included: Bool[Array, " regressor"]
    coefficients: Float[Array, " regressor"]


class Pool(NamedTuple):
    """`products` are those of the regressors and of the residual at the coefficients `reference`."""

    members: Float[Array, "parameter member"]
    log_weights: Float[Array, " member"]  # All that does not involve the coefficients.
    products: Float[Array, "column column member"]
    observation_sd: Float[Array, " member"]
    reference: Float[Array, " regressor"]


def spike_and_slab(series: Series, structure: Structure, expected_size: ArrayLike) -> Regression:
    """R's prior. Its design has one more column, an intercept, for which the level stands in here."""
    count = 0 if structure.dynamic else len(series.usable)
    design, usable = series.regressors[:, :count], series.usable[:count]
    fitted = jnp.where(series.seen[:, None], design, 0)
    moments = fitted.T @ fitted / series.seen.sum().astype(design.dtype)
    slab = _SLAB_WEIGHT * (moments + jnp.diag(jnp.where(usable, jnp.diagonal(moments), 1))) / 2
    probability = jnp.minimum(expected_size / (usable.sum() + 1), 1).astype(design.dtype)
    return Regression(design, slab, jnp.where(usable, jax.scipy.special.logit(probability), -jnp.inf))


def sample_chain(
    series: Series,
    structure: Structure,
    priors: Priors,
    regression: Regression,
    draws: int,
    warmup: int,
    seed: UInt32[Array, " 2"],
) -> tuple[Params, Float[Array, "draw regressor"]]:
    """Draws of the parameters and of the static coefficients, on the standardised scale."""
    dtype, dimension, count = series.outcome.dtype, len(priors.names), len(regression.log_odds)
    size = 32 if dimension <= 3 else 64 if dimension <= 5 else 128
    frame = structure.frame(series.regressors)

    def run_round(
        carry: tuple[State, Proposal], plan: tuple[Array, ...]
    ) -> tuple[tuple[State, Proposal], State]:
        (state, proposal), (number, sweeps, rate) = carry, plan
        uniforms = noise.uniforms(seed, number, 2 * dimension * size + _SWEEPS * (2 * count + 3))
        for_pool, for_sweeps = jnp.split(uniforms, [2 * dimension * size])
        members, log_proposal = draw_pool(proposal, state.free, for_pool.reshape(2, dimension, size))
        params, log_prior = priors.locate(members)
        # Products of residuals, not of the outcome, keep their digits when the regression explains most of it.
        residual = series.outcome - regression.design @ state.coefficients
        log_determinant, products = whitened_products(
            structure.lanes(frame, params), jnp.column_stack([regression.design, residual]), series.seen
        )
        log_weights = log_prior.sum(axis=0) - log_proposal - log_determinant / 2
        pool = Pool(members, log_weights, products, params["observation_sd"], state.coefficients)
        state, history, log_weights = _run_sweeps(
            state, pool, regression, for_sweeps.reshape(_SWEEPS, -1), sweeps
        )
        adapted = adapt(proposal, members, log_weights, rate)
        return (state, jax.tree.map(partial(jnp.where, rate > 0), adapted, proposal)), history

    centre, spread = loops.whole(partial(priors.centre_and_spread, dtype))()
    start = State(centre, regression.log_odds == jnp.inf, jnp.zeros(count, dtype))
    plan, discarded = _plan(dimension, draws, warmup, dtype)
    history = loops.scan(run_round, (start, Proposal(centre, jnp.diag(spread**2))), plan)[1]
    kept = jax.tree.map(lambda x: lax.collapse(x[discarded:], 0, 2)[:draws], history)
    return priors.locate(kept.free.T)[0], kept.coefficients


def _plan(dimension: int, draws: int, warmup: int, dtype: jnp.dtype) -> tuple[tuple[Array, ...], int]:
    """Each round's number, sweeps and rate of adaptation, and how many rounds are warm-up.

    Warm-up is spread over short rounds: the proposal first travels, then settles, and is then fixed.
    """
    settling = 3
    warm, kept = max(3 + 2 * dimension + settling, warmup // 20), -(-draws // _SWEEPS)
    sweeps = [max(-(-warmup // warm), 1)] * warm + [_SWEEPS] * kept
    rates = [1.0] * (warm - settling) + [1 / (2 + i) for i in range(settling)] + [0.0] * kept
    return (jnp.arange(warm + kept), jnp.array(sweeps, jnp.uint32), jnp.array(rates, dtype)), warm


@loops.whole
def _run_sweeps(
    state: State, pool: Pool, regression: Regression, uniforms: Array, sweeps: Array
) -> tuple[State, State, Float[Array, " member"]]:
    """The last state, every state, and each member's log weight averaged over the coefficients."""
    count = len(pool.reference)
    if not count:
        log_weights = pool.log_weights - pool.products[0, 0] / 2
        chosen = jax.vmap(lambda uniform: choose(log_weights, uniform)[0])(uniforms[:, 0])
        history = State(pool.members.T[chosen], *(jnp.zeros((_SWEEPS, 0), x.dtype) for x in state[1:]))
        return jax.tree.map(lambda x: x[-1], history), history, log_weights

    by_member = jnp.moveaxis(pool.products[:count], -1, 0)
    scores = by_member[..., count] + (by_member[..., :count] * pool.reference).sum(axis=-1)
    by_member = jnp.concatenate([by_member[..., :count], scores[..., None]], axis=-1)
    precision, log_sd = pool.observation_sd**-2, jnp.log(pool.observation_sd)
    sweep_noise = SweepNoise.from_uniforms(uniforms[:, 1:])

    def sweep(i: Array, carry: tuple) -> tuple:
        member, included, history, total, _ = carry
        included, coefficients = gibbs_sweep(
            included,
            by_member[member],
            regression.slab * precision[member],
            regression.log_odds,
            jax.tree.map(lambda x: x[i], sweep_noise),
        )
        weights = jnp.append(pool.reference - coefficients, 1)
        squares = for_each(
            weights != 0,
            lambda j, squares: squares + weights[j] * (weights @ pool.products[j]),
            precision * (coefficients * (regression.slab * coefficients).sum(axis=1)).sum(),
        )
        log_weights = pool.log_weights - included.sum(dtype=log_sd.dtype) * log_sd - squares / 2
        member, probabilities = choose(log_weights, uniforms[i, 0])
        latest = State(pool.members[:, member], included, coefficients)
        history = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, i, 0), history, latest
        )
        return member, included, history, total + probabilities, log_weights

    blank = jax.tree.map(lambda x: jnp.zeros((_SWEEPS, *x.shape), x.dtype), state)
    start = jnp.uint32(0), state.included, blank, jnp.zeros(len(precision), jnp.float32), pool.log_weights
    _, _, history, total, last = lax.fori_loop(jnp.uint32(0), sweeps, sweep, start)
    # Members too unlikely for their probabilities to register still need ranking.
    log_weights = jnp.maximum(jnp.log(total), last - last.max())
    return jax.tree.map(lambda x: x[sweeps - 1], history), history, log_weights
