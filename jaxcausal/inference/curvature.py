"""The curvature of minus a log-likelihood, from differences of its gradient, and what it says of a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import psd_inverse, symmetric

_MOST_RESCALING = 1e4  # At once. A probe that far from the right length shows only which way to go.


def probes(position: Float[Array, " n"]) -> Float[Array, "probe n"]:
    """Moves, in units near a standard error. They need no further compiled code, as a Hessian would.

    Double precision allows so short a move that one side is enough.
    """
    moves = jnp.eye(len(position), dtype=position.dtype)
    return 1e-4 * moves if position.dtype == jnp.float64 else 0.1 * jnp.concatenate([moves, -moves])


def from_probes(gradient: Float[Array, " n"], probed: Float[Array, "probe n"], uneven: bool) -> Array:
    """With `uneven`, a move may be so short that it changes the other slopes only by rounding."""
    moves = probes(gradient)
    rows = (probed - gradient).reshape(-1, len(gradient), len(gradient))
    rows = (rows[0] if len(rows) == 1 else (rows[0] - rows[1]) / 2) / moves[0, 0]
    if not uneven:
        return symmetric(rows)
    smaller = jnp.where(jnp.abs(rows) < jnp.abs(rows.T), rows, rows.T)
    return symmetric(jnp.where(jnp.abs(rows - rows.T) > jnp.abs(smaller), smaller, rows))


def _spectrum(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    return loops.whole(jnp.linalg.eigh)(lax.stop_gradient(jnp.nan_to_num(matrix)))


def positive_definite(curvature: Float[Array, "n n"], floor: ArrayLike) -> Float[Array, "n n"]:
    """Raise eigenvalues to `floor`. The correction is held constant: eigenvectors lack stable gradients."""
    values, vectors = _spectrum(curvature)
    return curvature + (vectors * jnp.maximum(floor - values, 0)) @ vectors.T


def _standardised(curvature: Float[Array, "n n"]) -> tuple[Array, Float[Array, " n"], float]:
    """With a diagonal of size one; the units that make it so; and the eigenvalue below which it is flat."""
    size = jnp.abs(lax.stop_gradient(jnp.diagonal(curvature)))
    units = lax.rsqrt(jnp.where(size > 0, size, 1))
    return units[:, None] * curvature * units, units, float(jnp.finfo(units.dtype).eps) ** 0.5


class Covariance(NamedTuple):
    matrix: Float[Array, "n n"]
    flat: Float[Array, "n n"]  # The part from directions that the data leave open. Its size means nothing.

    def of(self, jacobian: Float[Array, "k n"]) -> Float[Array, "k k"]:
        """By the delta method. What rests on an open direction has infinite variance."""
        cov = jacobian @ self.matrix @ jacobian.T
        is_open = 2 * ((jacobian @ self.flat) * jacobian).sum(axis=1) > jnp.diagonal(cov)
        return jnp.where(jnp.diag(is_open), jnp.inf, cov)


def invert(curvature: Float[Array, "n n"]) -> Covariance:
    """Whatever the parameters' units."""
    matrix, units, floor = _standardised(curvature)
    values, vectors = _spectrum(matrix)
    raised = matrix + (vectors * jnp.maximum(floor - values, 0)) @ vectors.T
    flat = (vectors * (values < floor) / floor) @ vectors.T
    return Covariance(*(units[:, None] * x * units for x in (psd_inverse(raised), flat)))


class Judgement(NamedTuple):
    rescaling: Float[Array, " n"]  # Factors that bring the units near the standard errors.
    is_measured: Bool[Array, ""]  # Whether they were near enough for the probes to be believed.
    is_saddle: Bool[Array, ""]
    remaining: Float[Array, ""]  # What Newton's step promises.
    step: Float[Array, " n"]  # That step, or else a way down from the saddle.


def judge(
    gradient: Array, curvature: Array, largest: Float[Array, " n"], free: Bool[Array, " n"]
) -> Judgement:
    """No unit is to grow by more than the factor `largest`, and only the `free` parameters are to move."""
    own, is_double = jnp.diagonal(curvature), gradient.dtype == jnp.float64
    is_idle = (own == 0) & ((gradient == 0) | ~free)
    wanted = jnp.where(jnp.isfinite(own), jnp.abs(own) ** -0.5, 0.01)
    wanted = jnp.where(is_idle, 1, jnp.minimum(wanted, largest))
    low, high = (0.03, 100) if is_double else (0.2, 4)
    is_measured = ((low <= wanted) & (wanted <= high)).all() & jnp.isfinite(curvature).all()

    is_kept = free[:, None] & free & jnp.isfinite(curvature)
    matrix, units, floor = _standardised(jnp.where(is_kept, curvature, 0))
    values, vectors = _spectrum(matrix)
    slopes = jnp.where(free, gradient, 0) * units @ vectors
    newton = -slopes / jnp.maximum(jnp.abs(values), floor)
    rescaling = jnp.clip(wanted, 1 / _MOST_RESCALING, _MOST_RESCALING)

    # Where a logarithm has flattened a slope, only a step along that parameter alone can feel it.
    is_convex = free & (own < 0)
    away = jnp.where(is_convex.any(), is_convex * jnp.where(gradient > 0, -1, 1), vectors[:, 0]) * rescaling
    away = jnp.where(away @ gradient > 0, -away, away)
    is_saddle = values[0] < (-1e-3 if is_double else -3e-2)
    step = jnp.where(is_saddle, away, jnp.where(is_measured, units * (vectors @ newton), 0))
    return Judgement(rescaling, is_measured, is_saddle, -slopes @ newton / 2, jnp.where(free, step, 0))
