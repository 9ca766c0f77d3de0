"""The exact diffuse start: generalised least squares for the flat initial states (de Jong 1991)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import basics as linalg
from jaxcausal_kernels.statespace.steps import State


class FlatPosterior(NamedTuple):
    """What the data say about the flat initial states."""

    mean: Float[Array, "flat column"]
    cov: Float[Array, "flat flat"]  # A generalised inverse of the information.
    unknown: Float[Array, "flat flat"]  # Columns span the directions that the data do not reach.
    lower: Float[Array, "flat flat"]  # With `pivots`, the information's factors.
    pivots: Float[Array, " flat"]

    def log_determinant(self) -> Float[Array, ""]:
        """Of the information, over the directions that the data reach."""
        known = self.pivots != 0
        if not known.size:
            return jnp.zeros((), self.pivots.dtype)
        # With directions left out, the product of the other eigenvalues also needs the factor's volume.
        kept = jnp.where(known.all(), jnp.eye(len(known), dtype=self.lower.dtype), self.lower * known)
        volume = linalg.ldl(kept.T @ kept + jnp.diag(~known))[1]
        return jnp.log(jnp.where(known, self.pivots, 1) * jnp.where(volume > 0, volume, 1)).sum()

    def is_determined(self, spread: Float[Array, " flat"]) -> Bool[Array, ""]:
        """Whether an ordinary filter could go on from here, and keep three quarters of its digits."""
        most = float(jnp.finfo(spread.dtype).eps) ** -0.25 * spread
        return (jnp.isinf(spread) | (self.pivots != 0) & (jnp.diagonal(self.cov) <= most)).all()


class Moments(NamedTuple):
    """A normal vector plus an arbitrary combination of the columns of `unknown`."""

    mean: Float[Array, "*time n"]
    cov: Float[Array, "*time n n"]
    unknown: Float[Array, "*time n flat"]

    def wide_cov(self) -> Float[Array, "*time n n"]:
        """The covariance, with infinite variance for what the data leave open."""
        is_open = self.unknown.any(axis=-1)[..., None] & jnp.eye(self.cov.shape[-1], dtype=bool)
        return jnp.where(is_open, jnp.inf, linalg.symmetric(self.cov))


def flat_posterior(products: Float[Array, "flat column+flat"]) -> FlatPosterior:
    """From the weighted sums of products of the flat columns' innovations with all columns'."""
    flat = len(products)
    scores, information = jnp.split(products, [products.shape[1] - flat], axis=1)
    if not flat:
        return FlatPosterior(scores, information, information, information, jnp.diagonal(information))
    eps = float(jnp.finfo(products.dtype).eps)
    lower, pivots = linalg.ldl(information, max(8 * flat * eps, eps**0.75))
    inverse = linalg.invert_unit_lower(lower).T
    cov = linalg.divide(inverse, pivots, pivots != 0) @ inverse.T
    # An entry that is only rounding would mark a state as unknown that the data do determine.
    weight = jnp.abs(inverse) * linalg.safe_sqrt(jnp.diagonal(information))[:, None]
    unknown = jnp.where((pivots == 0) & (weight >= eps**0.5 * weight.max(axis=0)), inverse, 0)
    return FlatPosterior(-cov @ scores, cov, unknown, lower, pivots)


def beyond_rounding(left: Float[Array, "*time a b"], right: Float[Array, "*time b c"]) -> Array:
    """`left @ right`, with zero where it cancels."""
    rounding = float(jnp.finfo(left.dtype).eps) ** 0.5 * (jnp.abs(left) @ jnp.abs(right))
    return jnp.where(jnp.abs(left @ right) > rounding, left @ right, 0)


def resolve(state: State, posterior: FlatPosterior) -> Moments:
    """The state of column 0, with the flat states' uncertainty added."""
    loadings = state.mean[:, posterior.mean.shape[1] :]
    return Moments(
        state.mean[:, 0] + loadings @ posterior.mean[:, 0],
        state.cov + loadings @ posterior.cov @ loadings.T,
        beyond_rounding(loadings, posterior.unknown),
    )


def recursive_residuals(
    innovation: Float[Array, " time"], loadings: Float[Array, "time flat"], precision: Float[Array, " time"]
) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    """One series' innovations and their precisions, with the flat states estimated from earlier times only.

    An observation that first reveals a direction gets precision zero. These are Gentleman's (1973) rotations,
    taken one flat state at a time over all times.
    """
    if not loadings.size:
        return innovation, precision
    negligible = float(jnp.finfo(precision.dtype).eps) ** (4 / 3) * (precision[:, None] * loadings**2).max(
        axis=0
    )

    def project_out(carry: tuple[Array, Array], floor: Array) -> tuple[tuple[Array, Array], None]:
        columns, weight = carry
        own = jnp.where(jnp.cumsum(weight * columns[:, 0] ** 2 > floor) > 0, columns[:, 0], 0)
        sums = jnp.cumsum(jnp.pad((weight * own)[:, None] * columns, ((1, 0), (0, 0))), axis=0)
        before, after = sums[:-1, :1], sums[1:, 0]
        rest = columns - own[:, None] * linalg.divide(sums[:-1], before, before > 0)
        weight *= jnp.where(after > 0, linalg.divide(before[:, 0], after, after > 0), 1)
        return (jnp.roll(rest, -1, axis=1), weight), None

    start = jnp.column_stack([loadings, innovation]), precision
    columns, weight = loops.inner_scan(project_out, start, negligible)[0]
    return columns[:, 0], weight
