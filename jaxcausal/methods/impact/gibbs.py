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
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.pool import Candidates, Mixture, adapt, draw_pool
from jaxcausal.methods.impact.priors import Priors
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels import loops, noise
from jaxcausal_kernels.selection import SweepNoise, choose, for_each, gibbs_sweep
from jaxcausal_kernels.statespace.structural import whitened_products

_SWEEPS = 200  # In a round after warm-up.
_USUAL_WARM_ROUNDS = 7
_WANDERING = -1.0  # The coordinate of a level whose steps are a quarter of the outcome's s.d.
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

    candidates: Candidates
    log_weights: Float[Array, " member"]  # All that does not involve the coefficients.
    products: Float[Array, "column column member"]
    observation_sd: Float[Array, " member"]
    reference: Float[Array, " regressor"]


class Run(NamedTuple):
    number: Int[Array, ""]  # Of rounds so far, of which `kept` came after warm-up.
    kept: Int[Array, ""]
    state: State
    mixture: Mixture
    history: State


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
    """Draws of the parameters and of the static coefficients, on the standardised scale.

    Warm-up has short rounds, and goes on past `warmup` sweeps until the proposal has settled. The proposal is
    then fixed, so the draws that are kept form a Markov chain.
    """
    dtype, dimension, count = series.outcome.dtype, len(priors.names), len(regression.log_odds)
    rounds, most_warm = -(-draws // _SWEEPS), 10 + 10 * dimension
    short = min(max(-(-warmup // _USUAL_WARM_ROUNDS), 1), _SWEEPS)
    frame = structure.frame(series.regressors)

    def whiten(params: Params, columns: Array) -> tuple[Array, Array]:
        return whitened_products(structure.lanes(frame, params), columns, series.seen)

    def whiten_roughly(current: Array, params: Params, columns: Array) -> tuple[Array, Array]:
        """For warm-up: exact for the residual, with the current member's other products in proportion."""
        log_determinant, squares = whiten(params, columns[:, -1:])
        products = whiten({name: values[current, None] for name, values in params.items()}, columns)[1]
        return log_determinant, products * (squares / products[-1, -1])

    def run_round(run: Run) -> Run:
        searched = (run.mixture.settled & (run.number >= _USUAL_WARM_ROUNDS)) | (run.number >= most_warm)
        warming = (run.number * short < warmup) | ~searched
        candidates = draw_pool(run.mixture, run.state.free, seed, 2 * run.number)
        params, log_prior = priors.locate(candidates.members)
        # Products of residuals keep their digits when the regression explains nearly all of the outcome.
        residual = series.outcome - regression.design @ run.state.coefficients
        columns = jnp.column_stack([regression.design, residual])
        if count:
            rough = partial(whiten_roughly, candidates.current)
            log_determinant, products = lax.cond(warming, rough, whiten, params, columns)
        else:
            log_determinant, products = whiten(params, columns)
        log_weights = log_prior.sum(axis=0) - candidates.log_density - log_determinant / 2
        # Members far out in the tails may overflow.
        valid = jnp.isfinite(log_weights + products[-1, -1] + params["observation_sd"] ** -2)
        pool = Pool(
            candidates,
            jnp.where(valid, log_weights, -jnp.inf),
            jnp.where(valid, products, 0),
            jnp.where(valid, params["observation_sd"], 1),
            run.state.coefficients,
        )
        sweeps = jnp.where(warming, short, _SWEEPS).astype(jnp.uint32)
        uniforms = noise.uniforms(seed, 2 * run.number + 1, _SWEEPS * (2 * count + 3)).reshape(_SWEEPS, -1)
        state, states, log_weights = _run_sweeps(run.state, pool, regression, uniforms, sweeps)
        mixture = jax.tree.map(
            partial(jnp.where, warming), adapt(run.mixture, candidates, log_weights), run.mixture
        )
        return Run(run.number + 1, run.kept + ~warming, state, mixture, _store(run.history, states, run.kept))

    @loops.whole
    def run_all() -> tuple[Params, Array]:
        centre, spread = priors.centre_and_spread(dtype)
        wandering = jnp.array([name == "level_sd" for name in priors.names])
        means = jnp.stack([centre, jnp.where(wandering, _WANDERING, centre)])
        mixture = Mixture.around(means, jnp.stack([spread, jnp.where(wandering, 0.6, spread)]))
        state, zero = State(centre, regression.log_odds == jnp.inf, jnp.zeros(count, dtype)), jnp.int32(0)
        start = Run(zero, zero, state, mixture, _blank(state, rounds, _SWEEPS))
        history = lax.while_loop(lambda run: run.kept < rounds, run_round, start).history
        kept = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:draws], history)
        return priors.locate(kept.free.T)[0], kept.coefficients

    return run_all()


def _blank(state: State, *shape: int) -> State:
    return jax.tree.map(lambda x: jnp.zeros(shape + x.shape, x.dtype), state)


def _store(rows: State, row: State, index: Array) -> State:
    return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), rows, row)


@loops.whole
def _run_sweeps(
    state: State, pool: Pool, regression: Regression, uniforms: Array, sweeps: Array
) -> tuple[State, State, Float[Array, " member"]]:
    """The last state, every state, and each member's log weight averaged over the coefficients."""
    count = len(pool.reference)
    if not count:
        log_weights = pool.log_weights - pool.products[0, 0] / 2
        chosen = jax.vmap(lambda uniform: choose(log_weights, uniform)[0])(uniforms[:, 0])
        history = State(
            pool.candidates.members.T[chosen], *(jnp.zeros((len(uniforms), 0), x.dtype) for x in state[1:])
        )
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
        latest = State(pool.candidates.members[:, member], included, coefficients)
        return member, included, _store(history, latest, i), total + probabilities, log_weights

    start = (
        pool.candidates.current,
        state.included,
        _blank(state, len(uniforms)),
        jnp.zeros(len(precision), jnp.float32),
        pool.log_weights,
    )
    _, _, history, total, last = lax.fori_loop(jnp.uint32(0), sweeps, sweep, start)
    # Members too unlikely for their probabilities to register still need ranking.
    log_weights = jnp.maximum(jnp.log(total), last - last.max())
    return jax.tree.map(lambda x: x[sweeps - 1], history), history, log_weights
