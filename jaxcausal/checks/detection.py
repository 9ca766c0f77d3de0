"""Power: the chance that an effect's interval excludes zero on the effect's own side.

Counting a history's few windows would give coarse steps. So each keeps its own margin, and the error is
Student's t with the windows' mean square and as many degrees of freedom as they are independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.student import two_sided_tail
from jaxcausal_kernels.linalg.basics import safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean

_SURE = 0.995  # What is left is only the tail that was assumed.
_SMALLEST, _LARGEST = -25.0, 40.0  # The logarithms of the effects that are sought.


class Evidence(NamedTuple):
    """False experiments, as seen by an effect of one sign. `errors` is NaN where a window was not fitted.

    `margins` run from the estimate to the interval's near end, and `response` is how far that end moves for
    each unit of effect.
    """

    errors: Float[ArrayLike, "*design window"]
    margins: Float[ArrayLike, "*design window"]
    response: Float[ArrayLike, "*design #window"]
    independent: Float[ArrayLike, "*#design"]


@loops.program
def power(evidence: Evidence, size: Float[ArrayLike, "*#design"]) -> Float[Array, "*design"]:
    errors, margins, response, independent = map(jnp.asarray, evidence)
    fitted = ~jnp.isnan(errors)
    scale = safe_sqrt(masked_mean(jnp.where(fitted, errors, 0) ** 2, fitted, -1))[..., None]
    is_bounded = jnp.isfinite(margins) & jnp.isfinite(response)
    reach = jnp.where(is_bounded, jnp.asarray(size)[..., None] * response - margins, 0)
    statistic = jnp.minimum(jnp.abs(reach) / jnp.maximum(scale, 1e-12), 1e12)
    tail = two_sided_tail(statistic, jnp.maximum(independent, 1)[..., None].astype(errors.dtype)) / 2
    chances = is_bounded * jnp.where(reach > 0, 1 - tail, tail)
    chance = masked_mean(chances, fitted, -1)
    return jnp.where(fitted.any(axis=-1), jnp.where(chance > _SURE, 1, chance), jnp.nan)


@loops.program
def detectable(evidence: Evidence, target: ArrayLike) -> Float[Array, "*design"]:
    """The size whose power is the target, by bisection of its logarithm; infinite if there is none."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        enough = power(evidence, jnp.exp(middle)) >= target
        return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

    blank = jnp.zeros_like(jnp.asarray(evidence.errors)[..., 0])
    high = loops.fori_loop(0, 45, halve, (blank + _SMALLEST, blank + _LARGEST))[1]
    found = jnp.where(high < _LARGEST, jnp.exp(high), jnp.inf)
    return jnp.where(jnp.isnan(evidence.errors).all(axis=-1), jnp.nan, found)
