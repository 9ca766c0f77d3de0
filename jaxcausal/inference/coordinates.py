"""Parameters under NumPyro priors as one unconstrained vector, scaled for a sampler to move in."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxcausal.inference.parameters import Params

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def coordinates(
    priors: Mapping[str, "Distribution"], start: Mapping[str, ArrayLike], scale: Mapping[str, ArrayLike]
) -> tuple[int, Callable[[Array], tuple[Params, Array]]]:
    """A position's size, and its map to parameters and their log prior. Zero is `start`; one, a `scale`."""
    if not start or set(priors) != set(start):
        raise ValueError(f"priors names {sorted(priors)} and start names {sorted(start)}; they must match.")
    if unknown := set(scale) - set(start):
        raise ValueError(f"scale names {sorted(unknown)}, but start has only {sorted(start)}.")
    dtype = jnp.result_type(float, *map(jnp.asarray, start.values()))
    maps, origins, steps = {}, {}, {}
    for name, prior in priors.items():
        value = jnp.asarray(start[name], dtype)
        _check_prior(name, prior, value.shape)
        maps[name], origins[name], steps[name] = _free_coordinate(prior, value, scale.get(name))
    (origin, unravel), (step, _) = (
        ravel_pytree(jax.tree.map(lambda x: x.astype(dtype), tree)) for tree in (origins, steps)
    )

    def locate(position: Array) -> tuple[Params, Array]:
        params, log_prior = {}, jnp.zeros((), dtype)
        for name, free in unravel(origin + step * position.astype(dtype)).items():
            value = maps[name](free)
            log_prior += (
                priors[name].log_prob(value).sum() + maps[name].log_abs_det_jacobian(free, value).sum()
            )
            params[name] = value.astype(dtype)
        return params, log_prior

    return len(origin), locate


def _check_prior(name: str, prior: Any, shape: tuple[int, ...]) -> None:
    from numpyro.distributions import Distribution

    if not isinstance(prior, Distribution) or prior.is_discrete:
        raise TypeError(f"The prior of {name!r} must be a continuous NumPyro distribution, got {prior!r}.")
    own = prior.shape()
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
        raise ValueError(f"The prior of {name!r} has shape {own}, but the parameter has shape {shape}.")


def _free_coordinate(
    prior: "Distribution", value: Array, scale: ArrayLike | None
) -> tuple[Any, Array, Array]:
    """A map from the real line to the prior's support, and the start and a natural step on that line."""
    from numpyro.distributions import constraints, transforms

    support, transform = prior.support, transforms.biject_to(prior.support)
    while isinstance(support, constraints.independent) and support is not constraints.real_vector:
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    spread = jnp.where(value == 0, 1, jnp.abs(value)) / 10 if scale is None else jnp.asarray(scale)
    spread = jnp.broadcast_to(spread, value.shape)
    if support is constraints.real or support is constraints.real_vector:
        return transform, value, spread
    if low is None and high is None:
        origin = transform.inv(value)
        return transform, origin, jnp.full_like(origin, 0.2)

    # An estimate may sit on the edge of the support, or outside it, where no chain could start.
    margin = spread / 2 if low is None or high is None else jnp.minimum(spread / 2, (high - low) / 20)
    value = jnp.clip(value, None if low is None else low + margin, None if high is None else high - margin)
    if high is None and scale is not None:
        # A logarithm would stretch a posterior that touches zero into a long tail; this bends it only there.
        stretch = transforms.AffineTransform(low, spread, domain=constraints.positive)
        transform = transforms.ComposeTransform([transforms.SoftplusTransform(), stretch])
    origin = transform.inv(value)
    slope = jax.grad(lambda free: transform(free).sum())(origin)
    return transform, origin, jnp.minimum(spread / jnp.abs(slope), 1)
