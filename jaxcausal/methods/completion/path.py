"""The estimator at a penalty, and the penalty's cross-validation (Athey et al. 2021).

A penalty weighs the nuclear norm against the mean squared error, so its threshold is half of it times the
number of cells fitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.rows import by_row
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.linalg.soft_impute import Completion, from_effects, soft_impute
from jaxcausal_kernels.linalg.two_way import two_way_fit

_PENALTIES_TRIED = np.logspace(0, -3, 20)  # As shares of the least that leaves only the two-way effects.
_FOLDS = 5
_ENOUGH_CELLS, _ENOUGH_UNITS = 4000, 40  # Held out in all. A large panel needs fewer folds for that.
_PATIENCE = 2  # The path ends once this many penalties in a row are no better.
_ROUGH = 0.03  # The tolerance in a fold, which only has to rank the penalties.


def begin(outcome: Array, seen: Bool[Array, "time unit"], width: int) -> tuple[Completion, Array]:
    """The start of the path, and whether the cells link all units and times."""
    effects, connected = two_way_fit(outcome, seen)
    return from_effects(outcome, seen, effects, width), connected


def threshold_of(penalty: Array, seen: Array) -> Array:
    return penalty * seen.sum(dtype=penalty.dtype) / 2


def identified(seen: Bool[Array, "time unit"]) -> Bool[Array, "time unit"]:
    return seen.any(axis=1, keepdims=True) & seen.any(axis=0)


def default_penalties(start: Completion, seen: Array) -> Float[Array, " penalty"]:
    largest = start.threshold / threshold_of(jnp.ones_like(start.threshold), seen)
    return largest * _PENALTIES_TRIED.astype(largest.dtype)


class _Path(NamedTuple):
    folds: Completion
    error: Float[Array, " penalty"]
    tried: Array


def scattered_folds(seen: Bool[Array, "time unit"], key: PRNGKeyArray) -> Bool[Array, "fold time unit"]:
    folds = by_row(lambda key: jax.random.randint(key, seen.shape[1:], 0, _FOLDS, jnp.int32), key, len(seen))
    return seen & _needed(folds, _ENOUGH_CELLS / identified(seen).sum())


def folds_like(
    treated: Bool[Array, "time unit"], seen: Array, key: PRNGKeyArray
) -> Bool[Array, "fold time unit"]:
    """In each, a fifth of the units lose the times at which some treated unit is treated."""
    fold_key, unit_key = jax.random.split(key)
    ever, present = treated.any(axis=0), seen.any(axis=0)
    models = jnp.argsort(~ever)[jax.random.randint(unit_key, ever.shape, 0, ever.sum(), jnp.int32)]
    order = jnp.argsort(jnp.where(present, jax.random.uniform(fold_key, ever.shape, jnp.float32), 2))
    return seen & treated[:, models] & _needed(jnp.argsort(order) % _FOLDS, _ENOUGH_UNITS / present.sum())


def _needed(folds: Array, share: Array) -> Bool[Array, "fold #time unit"]:
    """As many folds as hold this share of the data. The others are empty."""
    number = jnp.arange(_FOLDS)[:, None, None]
    return (folds == number) & (number < _FOLDS * share)


def cross_validate(
    outcome: Array, seen: Array, held_out: Bool[Array, "fold time unit"], penalties: Array, whole: Completion
) -> tuple[Float[Array, " penalty"], Array]:
    """Mean squared errors on the held-out cells, NaN where not tried, and the place of the least.

    Each fit starts from the one before. `whole` is the start of the path for all the cells.
    """
    training = seen & ~held_out
    scored = held_out & jax.vmap(identified)(training)

    def each_fold(function: Callable[[Array, Completion], Completion], folds: Completion) -> Completion:
        return loops.map_in_lanes(
            lambda fold: loops.cond(fold[0], function, lambda _, same: same, *fold[1:]),
            (held_out.any(axis=(1, 2)), training, folds),
        )

    def advance(path: _Path) -> _Path:
        def refit(cells: Array, start: Completion) -> Completion:
            return soft_impute(outcome, cells, threshold_of(penalties[path.tried], cells), start, _ROUGH)

        folds = each_fold(refit, path.folds)
        error = masked_mean((outcome - folds.fitted) ** 2, scored)
        return _Path(folds, path.error.at[path.tried].set(error), path.tried + 1)

    def is_promising(path: _Path) -> Array:
        return (path.tried < len(penalties)) & (path.tried <= _best_of(path.error) + _PATIENCE)

    blank = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_FOLDS, *leaf.shape)), whole)
    folds = each_fold(lambda cells, _: begin(outcome, cells, len(whole.values))[0], blank)
    first = _Path(folds, jnp.full_like(penalties, jnp.nan), jnp.int32(0))
    error = loops.while_loop(is_promising, advance, first).error
    return error, _best_of(error)


def _best_of(error: Float[Array, " penalty"]) -> Array:
    """The last of the least, since penalties too large to leave any component all tie."""
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    return jnp.max(jnp.where((error == error.min()) & (error < jnp.inf), jnp.arange(len(error)), 0))
