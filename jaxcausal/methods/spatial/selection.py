"""Stage 1: EM variable selection (Rockova and George 2014) inside the structural model.

Coefficients maximise the posterior with the states integrated out. That has the fixed points of the paper's
step, which holds the states at their means, and reaches them sooner when the trend can mimic a control.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import betaln
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal.methods.spatial import regression
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import safe_sqrt
from jaxcausal_kernels.linalg.whitening import restrict, whitener
from jaxcausal_kernels.structured.vector_trend import VectorTrend, filter_gains, innovations
from jaxcausal_kernels.structured.vector_trend_moments import expected_moments, informed_times

_MAX_PASSES = 50  # Of the filter and smoother, at each spike variance.
_MIN_PASSES = 2
_UPDATES_A_PASS = 6  # Weights and coefficients are far cheaper to update than the filter.
_TOLERANCE = 0.05  # Of the log posterior, for each member.
# The level starts free. Were it stiff, unrelated controls would stand in for its wandering, and stay.
_FIRST_VARIANCES = (0.1, 0.2, 0.01, 0.001)
_PERSISTENCE_PRECISION = 10.0


class Problem(NamedTuple):
    """One region's standardised data, zero where not `seen`, and the priors of stage 1."""

    values: Float[Array, "time unit"]
    seen: Bool[Array, "time unit"]
    design: Float[Array, "time unit slot"]
    available: Bool[Array, " unit*slot"]
    used: Bool[Array, " unit"]
    prior_scale: Float[Array, " source"]
    slab_variance: ArrayLike
    annealing: ArrayLike


class PathPoint(NamedTuple):
    """`refitted` has the selected coefficients alone, under the slab; `score` is their log evidence."""

    coefficients: Float[Array, " unit*slot"]
    threshold: Float[Array, ""]
    selected: Bool[Array, " unit*slot"]
    refitted: Float[Array, " unit*slot"]
    score: Float[Array, ""]


class _Iterate(NamedTuple):
    model: VectorTrend
    coefficients: Array
    share: Array  # The prior probability of the slab.
    products: Array
    log_density: Array  # The terms of the log posterior that do not involve the coefficients.
    objective: Array  # With the data's term too.
    progress: Array  # Its last change, for each member.
    passes: Array


def selection_path(
    problem: Problem, spike_variances: Float[Array, " grid"], *, seasons: int | None, stationary: bool
) -> PathPoint:
    """Run EMVS from the widest spike down. Variances settle slowly, so each run starts from the last's."""
    units, dtype = len(problem.used), problem.values.dtype
    identity = jnp.eye(units, dtype=dtype)
    model = VectorTrend(
        0 * identity if stationary else identity,
        jnp.zeros(units, dtype),
        jnp.asarray(_FIRST_VARIANCES, dtype)[: len(problem.prior_scale), None, None] * identity,
        regression.initial_variances(units, seasons, stationary, dtype),
    )
    order = jnp.argsort(-spike_variances)
    spikes, first = spike_variances[order], _first_iterate(problem, model)

    def advance(state: tuple[Array, _Iterate, PathPoint]) -> tuple[Array, _Iterate, PathPoint]:
        place, old, path = state
        new = _iterate(problem, spikes[place], stationary, old)

        def finish() -> tuple[Array, _Iterate, PathPoint]:
            point = _select(problem, spikes[place], new)
            return place + 1, _first_iterate(problem, new.model), loops.store(path, point, place)

        going = (new.passes < _MAX_PASSES) & ((new.passes < _MIN_PASSES) | (new.progress > _TOLERANCE))
        return loops.cond(going, lambda: (place, new, path), finish)

    point = jax.eval_shape(_select, problem, spikes[0], first)
    blank = jax.tree.map(lambda x: jnp.zeros((len(spikes), *x.shape), x.dtype), point)
    # One loop for the whole path, so that in a batch no fit waits for the others at each spike.
    path = loops.while_loop(lambda state: state[0] < len(spikes), advance, (jnp.int32(0), first, blank))[2]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], path)


def _first_iterate(problem: Problem, model: VectorTrend) -> _Iterate:
    zero, size = jnp.zeros((), problem.values.dtype), len(problem.available) + 1
    blank = jnp.zeros((size, size), zero.dtype)
    return _Iterate(model, blank[0, 1:], zero + 0.5, blank, zero, zero, zero, jnp.int32(0))


def _select(problem: Problem, spike: Array, last: _Iterate) -> PathPoint:
    """The median probability model at one spike, and its evidence."""
    dtype = problem.values.dtype
    zero = jnp.zeros((), dtype)
    offset, gap = _log_odds_terms(problem, spike, last.share)
    threshold = safe_sqrt(-offset / gap)
    selected = problem.available & (jnp.abs(last.coefficients) >= threshold)
    root, half_solved = regression.factorise(last.products, 1 / (zero + problem.slab_variance), selected)
    size, choices = selected.sum().astype(dtype), problem.available.sum().astype(dtype)
    score = (
        last.log_density
        - (last.products[0, 0] - half_solved @ half_solved + size * jnp.log(problem.slab_variance)) / 2
        - jnp.log(jnp.diagonal(root)).sum()
        + betaln(size + 1, choices - size + 1)
    )
    refitted = regression.solve(root, half_solved)
    return PathPoint(last.coefficients, threshold, selected, refitted, score)


def _log_odds_terms(problem: Problem, spike: Array, share: Array) -> tuple[Array, Array]:
    """The slab's log odds are the first of these, plus the second times the squared coefficient."""
    slab = problem.slab_variance
    return jax.scipy.special.logit(share) + jnp.log(spike / slab) / 2, (1 / spike - 1 / slab) / 2


def _iterate(problem: Problem, spike: Array, stationary: bool, old: _Iterate) -> _Iterate:
    model, dtype = old.model, problem.values.dtype
    gains = filter_gains(model, problem.seen)
    products = regression.cross_products(model, gains, problem.values, problem.design)

    def reweigh(update: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coefficients, share = state
        offset, gap = _log_odds_terms(problem, spike, share)
        weights = jax.nn.sigmoid(problem.annealing * (offset + gap * coefficients**2))
        share = jnp.where(problem.available, weights, 0).sum() / jnp.maximum(problem.available.sum(), 1)
        precision = weights / problem.slab_variance + (1 - weights) / spike
        # A ridge fit comes first: from zero, a narrow spike would hold every coefficient for good.
        starting = (old.passes == 0) & (update == 0)
        precision = jnp.where(starting, 1, precision)
        coefficients = regression.solve(*regression.factorise(products, precision, problem.available))
        return coefficients, jnp.where(starting, 0.5, jnp.clip(share, 1e-6, 1 - 1e-6))

    coefficients, share = loops.fori_loop(0, _UPDATES_A_PASS, reweigh, (old.coefficients, old.share))
    residuals = problem.values - regression.fitted(problem.design, coefficients)
    innovation, predicted = innovations(model, gains, residuals[..., None])
    informed = informed_times(problem.seen, len(model.covs))
    units, members = len(problem.used), problem.used.sum().astype(dtype)
    moments = expected_moments(model, gains, innovation[..., 0], predicted[:, units:, 0], informed)
    inverse_roots = loops.map_in_lanes(lambda cov: whitener(cov)[1], model.covs)

    sums, persistence = moments.disturbances, model.persistence
    if stationary:
        cross = moments.shock_by_slope + persistence @ moments.slopes
        persistence = _ridge_matrix(model.covs[2], moments.slopes, cross)
        persistence = jnp.where(problem.used[:, None] & problem.used, persistence, 0)
        moved = persistence - model.persistence
        overlap = moved @ moments.shock_by_slope.T
        sums = sums.at[2].add(moved @ moments.slopes @ moved.T - overlap - overlap.T)
    sums = (sums + sums.mT) / 2 + problem.prior_scale[:, None, None] * jnp.eye(units, dtype=dtype)
    covs = sums / (informed.sum(axis=0).astype(dtype) + members - 1)[:, None, None]
    covs = jax.vmap(restrict, (0, None))(covs, problem.used)

    def log_diagonal(matrices: Array, where: Array) -> Array:
        return jnp.log(jnp.where(where, jnp.diagonal(matrices, axis1=1, axis2=2), 1)).sum()

    log_density = (
        log_diagonal(gains.whitener, problem.seen)
        + (members - 1) * log_diagonal(inverse_roots, problem.used)
        - problem.prior_scale @ jnp.square(inverse_roots).sum(axis=(1, 2)) / 2
        - _PERSISTENCE_PRECISION * jnp.square(model.persistence).sum() / 2
    )
    objective = log_density - jnp.square(innovation).sum() / 2
    progress = jnp.abs(objective - old.objective) / members
    model = model._replace(persistence=persistence, covs=covs)
    return _Iterate(model, coefficients, share, products, log_density, objective, progress, old.passes + 1)


def _ridge_matrix(shock_cov: Array, squares: Array, cross: Array) -> Array:
    """Solve `matrix @ squares + precision * shock_cov @ matrix == cross`, in the two eigenbases."""
    (row_values, left), (column_values, right) = jnp.linalg.eigh(shock_cov), jnp.linalg.eigh(squares)
    rotated = left.T @ cross @ right / (_PERSISTENCE_PRECISION * row_values[:, None] + column_values)
    return left @ rotated @ right.T
