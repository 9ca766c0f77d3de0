"""Simplex weights, corrected by a ridge regression for the imbalance that they leave.

With `X` the donors' features, centred across donors, and `x` the treated ones, the weights of Ben-Michael et
al. (2021) are `s + X' (X X' + ridge I)^-1 (x - X s)`, where `s` are the simplex weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.linalg.nonnegative import Solution
from jaxcausal_kernels.linalg.simplex import evenest_simplex_fit
from jaxcausal_kernels.linalg.svt import decompose

_PENALTIES_TRIED = np.logspace(0, -8, 21)  # As shares of the largest squared singular value.
_MAX_HELD_OUT = 128  # The latest. All of a long history would make the cost quadratic in its length.


class Balance(NamedTuple):
    """What is to be matched: a row for each time, then one for each covariate. Rows not `used` are zero."""

    design: Float[Array, "row unit"]
    target: Float[Array, " row"]
    used: Bool[Array, " row"]
    donors: Bool[Array, " unit"]


def balance_of(outcomes: Array, covariates: Array, used: Bool[Array, " time"], donors: Array) -> Balance:
    """Both tables have a column for each unit and a last one for the treated.

    Each covariate is given the outcomes' spread across donors, so that it counts as much as one time.
    """
    is_donor = jnp.append(donors, False)[None]
    outcomes, covariates = (x - masked_mean(x, is_donor, axis=1)[:, None] for x in (outcomes, covariates))
    cells, count = used[:, None] & is_donor, donors.sum(dtype=outcomes.dtype)
    spread = safe_sqrt(jnp.sum(outcomes**2 * cells) / jnp.maximum(cells.sum(dtype=outcomes.dtype) - 1, 1))
    own = safe_sqrt(jnp.sum(covariates**2 * is_donor, axis=1) / jnp.maximum(count - 1, 1))
    varies = own > 64 * jnp.finfo(own.dtype).eps
    table = jnp.vstack([outcomes * used[:, None], covariates * divide(spread, own, varies)[:, None]])
    return Balance(table[:, :-1] * donors, table[:, -1], jnp.concatenate([used, varies]), donors)


def augmented_weights(balance: Balance, ridge: Array) -> Solution:
    """An infinite `ridge` leaves the simplex weights as they are."""
    simplex, converged = evenest_simplex_fit(balance.design, balance.target, balance.donors)
    values, scores, loadings = decompose(balance.design, min(balance.design.shape))
    imbalance = balance.target - balance.design @ simplex
    correction = loadings @ divide(imbalance @ scores, values**2 + ridge, (values > 0) & (ridge < jnp.inf))
    return Solution(simplex + correction * balance.donors, converged)


class Validation(NamedTuple):
    ridge: Float[Array, ""]
    penalties: Float[Array, " penalty"]
    error: Float[Array, " penalty"]


def cross_validate(balance: Balance, penalties: Array | None, times: int) -> Validation:
    """Hold out each of the `times`, and take the largest penalty within a standard error of the best.

    The simplex weights are refitted. The ridge's error at row i is `(H r)_i / H_ii`, with `r` their imbalance
    and `H` the inverse above, so one decomposition serves every row and penalty.
    """
    design, target, used, donors = lax.stop_gradient(balance)
    rows = jnp.arange(len(used))
    values, scores, _ = decompose(balance.design, min(design.shape))
    if penalties is None:
        penalties = values[0] ** 2 * _PENALTIES_TRIED.astype(values.dtype)
    values, scores, tried = lax.stop_gradient((values, scores, penalties))
    basis = divide(scores, values, values > 0)
    kept = 1 / (1 + divide(values[:, None] ** 2, tried, tried > 0))
    # With as many components as rows, what lies outside them is only rounding.
    has_outside = (values > 0).sum() < used.sum()

    held_out = lax.top_k(jnp.where(used, rows, -1)[:times], min(_MAX_HELD_OUT, times))[1]
    table, labels = _condense(jnp.column_stack([design, target]), held_out)

    def errors_at(row: Array) -> Array:
        others = table * (labels != row)[:, None]
        simplex = evenest_simplex_fit(others[:, :-1], others[:, -1], donors).weights
        pair = jnp.stack([target - design @ simplex, (rows == row).astype(design.dtype)])
        inside = (pair @ basis) * basis[row]
        outside = has_outside * (pair[:, row] - inside.sum(axis=1))
        residual, diagonal = inside @ kept + outside[:, None]
        return divide(residual, diagonal, diagonal > 0) ** 2

    errors = loops.map_in_lanes(
        lambda row: loops.cond(used[row], errors_at, lambda _: jnp.zeros_like(penalties), row), held_out
    )
    counted = used[held_out, None]
    mean = masked_mean(errors, counted, axis=0)
    variance = masked_mean((errors - mean) ** 2, counted, axis=0) / jnp.maximum(
        counted.sum(dtype=mean.dtype) - 1, 1
    )
    best = jnp.argmin(mean)
    return Validation(
        jnp.where(mean <= mean[best] + jnp.sqrt(variance[best]), penalties, 0).max(), penalties, mean
    )


def _condense(table: Float[Array, "row column"], kept: Int[Array, " kept"]) -> tuple[Array, Array]:
    """Fewer rows with the same least squares, and their numbers: those `kept`, and -1 for the rest's root."""
    (length, width), rows = table.shape, jnp.arange(len(table))
    if length <= len(kept) + width:
        return table, rows
    values, _, loadings = decompose(table * (rows[:, None] != kept).all(axis=1, keepdims=True), width)
    return jnp.vstack([table[kept], (loadings * values).T]), jnp.pad(kept, (0, width), constant_values=-1)
