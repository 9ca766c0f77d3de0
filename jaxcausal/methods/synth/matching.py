"""Matching on predictors, each with an importance: V of Abadie, Diamond and Hainmueller (2010).

The donors' weights minimise the predictors' weighted squared gaps. The importances are those whose weights
best track the outcome before treatment. That loss has many local minima and flat stretches, so a population
of starts searches it at once, by differential evolution (Storn and Price 1997).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcausal.core.panel import stack_covariates
from jaxcausal.methods.synth.donors import DonorPool
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.linalg.simplex import simplex_least_squares

# Without these limits the best fit often heeds one lag of the outcome alone (Kuosmanen et al. 2021).
_DECADES = 3.5  # From the largest importance to the least.
_MAX_ODDS = 4.0  # Of one predictor's importance to that of all others.
_GENERATIONS = 150
_CROSSOVER = 0.9


class Predictors(NamedTuple):
    """Each one's value in every cell, NaN where it is missing or outside its window."""

    cells: Float[Array, "predictor time unit"]
    windows: Bool[Array, "predictor time"]

    def means(self, before: Bool[Array, " time"]) -> Float[Array, "predictor unit"]:
        """Over the times `before` a start: zero for a window with none, NaN for a unit with no value."""
        seen = ~jnp.isnan(self.cells) & before[:, None]
        unknown = ~seen.any(axis=1) & (self.windows & before).any(axis=1, keepdims=True)
        return jnp.where(unknown, jnp.nan, masked_mean(self.cells, seen, axis=1))


def within(rows: tuple[int, int], times: int) -> Bool[Array, " time"]:
    return (rows[0] <= jnp.arange(times)) & (jnp.arange(times) <= rows[1])


def gather(pool: DonorPool, sources: Sequence[tuple[str | None, int, int]]) -> Predictors:
    """A source is a covariate, or None for the outcome, with its first and last row."""
    filled = jnp.where(pool.covered[:, None], pool.centre + pool.scale * pool.matrix, jnp.nan)
    outcome = jnp.where(pool.donors, filled, pool.panel.outcome)
    cells = jnp.stack(
        [outcome if name is None else stack_covariates(pool.panel, [name])[..., 0] for name, *_ in sources]
    )
    windows = jnp.stack([within(source[1:], len(outcome)) for source in sources])
    return Predictors(jnp.where(windows[..., None], cells, jnp.nan), windows)


def _importance(logs: Float[Array, " predictor"]) -> Float[Array, " predictor"]:
    raw = 10**logs
    return jnp.minimum(raw, _MAX_ODDS * (raw.sum() - raw)) if len(raw) > 1 else raw


def search_importance(
    predictors: Float[Array, "predictor column"],
    outcomes: Float[Array, "time column"],
    donors: Bool[Array, " unit"],
    starts: int,
    key: PRNGKeyArray,
) -> Float[Array, " predictor"]:
    """The last column of each table is the treated unit. The first start has equal importances."""
    predictors, outcomes = lax.stop_gradient((predictors, outcomes))
    shape, dtype = (starts, len(predictors)), predictors.dtype

    def loss(logs: Array) -> Array:
        table = predictors * jnp.sqrt(_importance(logs))[:, None]
        weights, converged = simplex_least_squares(table[:, :-1], table[:, -1], donors)
        return jnp.where(converged, jnp.sum((outcomes[:, -1] - outcomes[:, :-1] @ weights) ** 2), jnp.inf)

    def generation(state: tuple[Array, Array, Array], noise: Array) -> tuple[tuple, None]:
        population, losses, trial = state
        tried = loops.map_in_lanes(loss, trial)
        population = jnp.where((tried <= losses)[:, None], trial, population)
        losses = jnp.minimum(tried, losses)
        base, plus, minus = population[(noise[:, :3].T * starts).astype(jnp.int32)]
        mutant = jnp.clip(base + (0.4 + 0.6 * noise[:, 3:4]) * (plus - minus), -_DECADES, 0)
        return (population, losses, jnp.where(noise[:, 4:] < _CROSSOVER, mutant, population)), None

    noise = jax.random.uniform(key, (_GENERATIONS + 1, starts, 4 + shape[1]), jnp.float32).astype(dtype)
    first = (-_DECADES * noise[0, :, 4:]).at[0].set(0)
    (population, losses, _), _ = loops.inner_scan(
        generation, (first, jnp.full(starts, jnp.inf, dtype), first), noise[1:]
    )
    return _importance(population[jnp.argmin(losses)])


def tie_break(
    predictors: Float[Array, "predictor column"], outcomes: Float[Array, "time column"], donors: Array
) -> Float[Array, ""]:
    """The outcomes' weight beside the predictors: none, unless those can be matched exactly.

    Many weights then do so, whatever the importances, and the best for the outcome are taken (Becker and
    Klößner 2018).
    """
    predictors, outcomes = (lax.stop_gradient(x[:, :-1] - x[:, -1:]) * donors for x in (predictors, outcomes))
    weights = simplex_least_squares(predictors, jnp.zeros_like(predictors[:, 0]), donors).weights
    size, spread, eps = jnp.linalg.norm(predictors), jnp.linalg.norm(outcomes), jnp.finfo(weights.dtype).eps
    is_exact = jnp.linalg.norm(predictors @ weights) < eps**0.75 * size
    return divide(eps**0.25 * size, spread, is_exact & (spread > 0))
