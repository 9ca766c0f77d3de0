"""The Gibbs sampler, with the states integrated out of every step.

It runs in rounds. Each round draws a set of proposals, whitens the outcome and the regressors under every
member, and sweeps on their cross-products.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.counterfactual import Draws
from jaxcausal.methods.impact.priors import Priors
from jaxcausal.methods.impact.proposals import Mixture, Proposals, adapt, draw_proposals
from jaxcausal.methods.impact.regression import Evidence, Regression, Sweep, run_sweeps
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels import loops
from jaxcausal_kernels.draws import noise
from jaxcausal_kernels.structured.structural import States, draw_states
from jaxcausal_kernels.structured.structural_products import whitened_products

# Sweeps in a round after warm-up. A set costs the square of the number of regressors, so many use it longer.
_SWEEPS, _MANY_REGRESSORS, _SWEEPS_FOR_MANY = 200, 25, 500
_USUAL_WARM_ROUNDS = 7
_WANDERING = -1.0  # The coordinate of a level whose steps are a quarter of the outcome's s.d.


class _Chain(NamedTuple):
    rounds: Int[Array, ""]  # So far, of which `kept` came after warm-up.
    kept: Int[Array, ""]
    free: Float[Array, " parameter"]
    included: Bool[Array, " regressor"]
    coefficients: Float[Array, " regressor"]
    mixture: Mixture


class _Round(NamedTuple):
    """The members' parameters and states, with means for each regressor and the residual at `reference`."""

    params: Params
    states: States
    reference: Float[Array, " regressor"]
    sweeps: Sweep


def sample_chain(
    series: Series,
    structure: Structure,
    priors: Priors,
    regression: Regression,
    draws: int,
    warmup: int,
    seed: UInt32[Array, " 2"],
) -> Draws:
    """Warm-up has short rounds, and goes on past `warmup` sweeps until the proposal has settled.

    The proposal is then fixed, so the draws that are kept form a Markov chain.
    """
    count, frame = len(regression.log_odds), structure.frame(series)
    room = _SWEEPS if count < _MANY_REGRESSORS else _SWEEPS_FOR_MANY
    length = jnp.where(jnp.sum(regression.log_odds > -jnp.inf) < _MANY_REGRESSORS, _SWEEPS, room)
    short = min(max(-(-warmup // _USUAL_WARM_ROUNDS), 1), _SWEEPS)
    most_kept, most_warm = -(-draws // _SWEEPS), 10 + 10 * len(priors.names)

    def whiten(params: Params, columns: Array) -> tuple[Array, Array, States]:
        return whitened_products(structure.lanes(frame, params), columns, series.seen, series.start)

    def whiten_roughly(current: Array, params: Params, columns: Array) -> tuple[Array, Array, States]:
        """For warm-up: exact for the residual, with the current member's other products in proportion."""
        log_determinant, squares, (mean, cov) = whiten(params, columns[:, -1:])
        products = whiten({name: values[current, None] for name, values in params.items()}, columns)[1]
        states = States(mean.repeat(count + 1, 1), cov)
        return log_determinant, products * (squares / products[-1, -1]), states

    @loops.whole
    def propose(chain: _Chain, stream: Array) -> tuple[Proposals, Params, Array]:
        proposals = draw_proposals(chain.mixture, chain.free, seed, stream)
        params, log_prior = priors.locate(proposals.members)
        return proposals, params, log_prior.sum(axis=0) - proposals.log_density

    @jax.jit
    def run_round(chain: _Chain) -> tuple[_Chain, _Round]:
        searched = (chain.mixture.settled & (chain.rounds >= _USUAL_WARM_ROUNDS)) | (
            chain.rounds >= most_warm
        )
        warming = (chain.rounds * short < warmup) | ~searched
        stream = jnp.uint32(1 + chain.rounds * (length + 1))
        proposals, params, log_weights = propose(chain, stream)
        # Products of residuals keep their digits when the regression explains nearly all of the outcome.
        residual = series.outcome - regression.design @ chain.coefficients
        columns = jnp.column_stack([regression.design, residual])
        if count:
            rough = partial(whiten_roughly, proposals.current)
            log_determinant, products, states = loops.cond(warming, rough, whiten, params, columns)
        else:
            log_determinant, products, states = whiten(params, columns)
        log_weights -= log_determinant / 2
        evidence = Evidence(log_weights, products, params["observation_sd"], chain.coefficients)
        steps = jnp.uint32(jnp.where(warming, short, length))
        sweeps, included, log_weights = run_sweeps(
            regression, evidence, proposals.current, chain.included, steps, room, seed, stream + 1
        )
        mixture = loops.cond(
            warming, lambda: adapt(chain.mixture, proposals, log_weights), lambda: chain.mixture
        )
        free, coefficients = proposals.members[:, sweeps.member[steps - 1]], sweeps.coefficients[steps - 1]
        following = _Chain(chain.rounds + 1, chain.kept + ~warming, free, included, coefficients, mixture)
        return following, _Round(params, states, chain.coefficients, sweeps)

    def step(carry: tuple[_Chain, _Round]) -> tuple[_Chain, _Round]:
        chain, latest = run_round(carry[0])
        return chain, loops.store(carry[1], latest, carry[0].kept)

    chain = loops.whole(lambda: _first_state(priors, regression))()
    blank = jax.tree.map(lambda x: jnp.zeros((most_kept, *x.shape), x.dtype), run_round.eval_shape(chain)[1])
    rounds = loops.while_loop(lambda carry: carry[0].kept * length < draws, step, (chain, blank))[1]
    return _to_draws(rounds, length, draws, seed)


def _first_state(priors: Priors, regression: Regression) -> _Chain:
    """One part of the mixture starts at the prior, and the other where the level wanders."""
    centre, spread = priors.centre_and_spread(regression.slab.dtype)
    wandering = jnp.array([name == "level_sd" for name in priors.names])
    means = jnp.stack([centre, jnp.where(wandering, _WANDERING, centre)])
    mixture = Mixture.around(means, jnp.stack([spread, jnp.where(wandering, 0.6, spread)]))
    zero, odds = jnp.int32(0), regression.log_odds
    return _Chain(zero, zero, centre, odds == jnp.inf, jnp.zeros_like(odds), mixture)


def _to_draws(rounds: _Round, length: Array, draws: int, seed: UInt32[Array, " 2"]) -> Draws:
    """Look up each sweep's member, and draw the states given it and the coefficients."""
    params, (means, cov) = loops.join_blocks((rounds.params, rounds.states))
    number, sweep = jnp.divmod(jnp.arange(draws), length)
    members, coefficients = (x[number, sweep] for x in rounds.sweeps)
    members += rounds.states.cov.shape[-1] * number.astype(members.dtype)
    shortfall = rounds.reference[number] - coefficients
    own = jnp.moveaxis(means, -1, 0)[members]
    mean = own[..., -1] + (own[..., :-1] * shortfall[:, None]).sum(axis=-1)
    states = draw_states(mean.T, cov, members, noise.normals(seed, 0, len(cov), draws))
    return Draws({name: values[members] for name, values in params.items()}, coefficients.T, states)
