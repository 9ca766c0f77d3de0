"""The Laplace step: carry the uncertainty of estimated parameters into a posterior's moments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcausal.inference.curvature import positive_definite
from jaxcausal.inference.mle import Optimum
from jaxcausal.inference.parameters import Params
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, psd_inverse, psd_root

# Where the likelihood is flat the normal approximation is too wide to mean anything, so its standard
# deviation is held to this many times the parameter's unit.
_MAX_SPREAD = 10.0


def _root(optimum: Optimum, max_spread: float) -> Float[Array, "n n"]:
    if optimum.standard_errors is None:
        raise ValueError("The Laplace step needs an optimum found with standard_errors=True.")
    return psd_root(psd_inverse(positive_definite(optimum._curvature, max_spread**-2)))


@precise
def sigma_points(optimum: Optimum, *, max_spread: float = _MAX_SPREAD) -> Params:
    """For p parameters, 2p equally weighted sets with the mean and covariance of the approximation."""
    moves = len(optimum._position) ** 0.5 * _root(optimum, max_spread).T
    return jax.vmap(optimum._space.params)(
        optimum._position + optimum._units * jnp.concatenate([moves, -moves])
    )


def mix(means: Float[Array, "point *shape"], variances: Float[Array, "point *shape"]) -> tuple[Array, Array]:
    """The mean and variance of an equally weighted mixture."""
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def mixture_moments(
    moments: Callable[[Params], tuple[PyTree, PyTree]], points: Params
) -> tuple[PyTree, PyTree]:
    """Average `moments(params) -> (means, variances)` over equally weighted sets of parameters."""
    if len(jax.tree.leaves(points)[0]) == 1:  # Outside a loop, the compiler can share work with the caller's.
        return moments(jax.tree.map(lambda leaf: leaf[0], points))
    means, variances = loops.map_in_lanes(moments, points)
    mixed = jax.tree.map(mix, means, variances)
    return jax.tree.transpose(jax.tree.structure(means), jax.tree.structure((0, 0)), mixed)


def laplace_moments(
    optimum: Optimum, moments: Callable[[Params], tuple[PyTree, PyTree]]
) -> tuple[PyTree, PyTree]:
    """Carry the uncertainty of estimated parameters into a posterior's moments, by sigma points.

    Args:
        optimum: Found with standard errors.
        moments: Maps parameters to means and variances, as two pytrees.

    Returns:
        The means and variances of the mixture.

    Example:
        >>> optimum = jc.inference.maximize(lambda p: -((p["x"] - 3) ** 2) / 8, {"x": 0.0})
        >>> [round(float(x)) for x in jc.inference.laplace_moments(optimum, lambda p: (p["x"], jnp.ones(())))]
        [3, 5]
    """
    return mixture_moments(moments, sigma_points(optimum))
