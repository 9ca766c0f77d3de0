"""The part of a cohort's outcome that its controls and covariates account for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean, shares_of

MOST_DONORS = 48  # With a coefficient of their own. The others still enter the controls' mean.
_FILL_RATE = 0.3
_CLEAR = 4  # The squared t statistic at which a cohort's own amendment to a pooled coefficient counts half.


class Recipe(NamedTuple):
    """One way to use the controls."""

    proportional: Float[Array, ""]  # 1 if units move in proportion to their size, 0 if by equal amounts.
    differencing: Float[Array, ""]  # 0 fits the levels, and 1 the changes.
    penalty: Float[Array, ""]  # On each donor's own movements, over their sum of squares.
    loading_var: Float[Array, ""]  # The prior's, for how strongly the cohort follows the controls' mean.


class Regression(NamedTuple):
    fitted: Float[Array, " time"]
    weights: Float[Array, " unit"]
    coefficients: Float[Array, " covariate"]
    df: Float[Array, ""]
    root: Float[Array, "covariate covariate"]  # Of the coefficients' covariance.


def filled(table: Float[Array, "time unit"], seen: Bool[Array, "time unit"]) -> Float[Array, "time unit"]:
    """Each unseen cell is the others' common movement plus its unit's recent distance from that."""

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (common, distances), (values, present) = state, row
        common = jnp.where(present.any(), masked_mean(values - distances, present), common)
        values = jnp.where(present, values, common + distances)
        return (common, distances + _FILL_RATE * (values - common - distances)), values

    table = jnp.where(seen, table, 0)
    usual = masked_mean(table - masked_mean(table, seen, 1)[:, None], seen, 0)  # For a unit that enters late.
    return loops.scan(step, (jnp.zeros_like(usual[0]), usual), (table, seen))[1]


def regress(
    target: Float[Array, " time"],
    table: Float[Array, "time unit"],
    donors: Bool[Array, " unit"],
    covariates: Float[Array, "time covariate"],
    pooled_var: Float[Array, " covariate"],
    training: Bool[Array, " time"],
    recipe: Recipe,
) -> Regression:
    """Ridge regression that is shrunk towards a difference in differences, with steadier donors heavier.

    The outcomes are less the covariates' pooled effects, whose coefficients have the variances `pooled_var`.
    """
    rows = training & ((recipe.differencing == 0) | jnp.roll(training, 1).at[0].set(False))
    count = jnp.maximum(rows.sum(dtype=target.dtype), 1)
    by_time, by_donor = (shares_of(x[None], target.dtype)[0] for x in (training, donors))

    def whitened(columns: Float[Array, "time k"]) -> Float[Array, "time k"]:
        columns = columns - by_time @ columns
        return jnp.where(rows[:, None], columns - recipe.differencing * jnp.roll(columns, 1, axis=0), 0)

    white = whitened(table)
    spread = safe_sqrt(jnp.sum((white - (white @ by_donor)[:, None]) ** 2, axis=0))
    squares = (spread**2 + masked_mean(spread, donors) ** 2) / 2
    base = donors / jnp.where(squares > 0, squares, 1) ** 0.5
    base = divide(base, base.sum(), donors.any())
    white_common = white @ base
    others = whitened(jnp.column_stack([target, covariates]))
    gap, white = others[:, 0] - white_common, (white - white_common[:, None]) * donors

    chosen: Array | slice = slice(None)
    if len(donors) > MOST_DONORS:
        likeness = divide(gap @ white, safe_sqrt(squares), squares > 0)
        chosen = lax.top_k(jnp.where(donors, jnp.abs(likeness), -1), MOST_DONORS)[1]
    design = jnp.column_stack([white_common, white[:, chosen], others[:, 1:]])
    # Each covariate's prior is worth about one observation of what the best of them leaves unexplained.
    extra, spreads = covariates.shape[1], jnp.sum(others[:, 1:] ** 2, axis=0)
    explained = divide((gap @ others[:, 1:]) ** 2, spreads * (gap @ gap), spreads * (gap @ gap) > 0)
    left = jnp.maximum(1 - explained.max(initial=0), 0)
    on_loading = gap @ gap / count / recipe.loading_var
    on_covariates = spreads * left * recipe.penalty * jnp.sum(spreads > 0, dtype=count.dtype) / (2 * count)
    is_pooled, noise = pooled_var < jnp.inf, gap @ gap / count
    prior = (
        jnp.where(is_pooled, pooled_var, 0) * spreads
        + noise * (count * explained / jnp.maximum(1 - explained, 1e-6) / _CLEAR) ** 2
    )
    on_covariates = jnp.maximum(on_covariates, divide(noise * spreads, prior, is_pooled & (prior > 0)))
    penalties = jnp.concatenate([on_loading[None], recipe.penalty * squares[chosen], on_covariates])
    solution, df, root = _ridge(design, gap, penalties)
    loading, own, coefficients = jnp.split(solution, [1, len(solution) - extra])
    weights = (base * (1 + loading - own.sum())).at[chosen].add(own)
    errors = gap - design @ solution
    sd, last = safe_sqrt(errors @ errors / jnp.maximum(count - df, 1)), len(solution) - extra
    root = sd * root[last:, last:] * (spreads > 0)[:, None]
    return Regression(table @ weights + covariates @ coefficients, weights, coefficients, df, root)


def _ridge(design: Array, target: Array, penalties: Array) -> tuple[Array, Array, Array]:
    """The coefficients, their effective number and their covariance's root. A column of zeros gets zero."""
    both = jnp.column_stack([design, target])
    products = both.T @ both
    gram, identity = products[:-1, :-1], jnp.eye(len(penalties), dtype=both.dtype)
    diagonal = jnp.diagonal(gram)
    penalties = jnp.where(diagonal > 0, penalties + 100 * jnp.finfo(gram.dtype).eps * diagonal, 1)
    factor = jnp.linalg.cholesky(gram + identity * penalties, symmetrize_input=False)
    root = solve_triangular(factor, identity, lower=True).T
    return root @ (products[-1, :-1] @ root), jnp.sum(1 - penalties * jnp.sum(root**2, axis=1)), root
