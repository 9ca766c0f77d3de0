"""Priors of the parameters, in units of the outcome's pre-period s.d., and their free coordinates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.structure import Structure

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_EXPECTED_R2 = 0.8


class SdPrior(NamedTuple):
    """A guess at a standard deviation that is worth `weight` observations: an inverse gamma on its square."""

    guess: ArrayLike
    weight: ArrayLike
    cap: float | None = 1.0

    def log_prob(self, sd: Array) -> Array:
        return -(self.weight + 1) * jnp.log(sd) - self.weight * jnp.square(self.guess / sd) / 2


class Priors(NamedTuple):
    """Each parameter's log density, up to a constant, and the interval that it lies in."""

    names: tuple[str, ...]
    densities: tuple[Any, ...]
    bounds: tuple[tuple[Any, Any], ...]

    def locate(self, free: Float[Array, "parameter *lane"]) -> tuple[Params, Float[Array, "parameter *lane"]]:
        """The parameters at these coordinates, and the log prior density of each coordinate."""
        params, terms = {}, []
        for name, density, (low, high), x in zip(self.names, self.densities, self.bounds, free, strict=True):
            if high is None:
                value, log_slope = low + jnp.exp(x), x
            else:
                share = jax.nn.sigmoid(x)
                value, log_slope = low + (high - low) * share, 2 * jnp.log(share) - x
            params[name] = value.astype(free.dtype)
            term = log_slope if density is None else log_slope + density.log_prob(params[name])
            terms.append(jnp.where(jnp.isfinite(term), term, -jnp.inf).astype(free.dtype))
        return params, jnp.stack(terms)

    def centre_and_spread(
        self, dtype: jnp.dtype
    ) -> tuple[Float[Array, " parameter"], Float[Array, " parameter"]]:
        """Where a search for the posterior starts: the prior's mean, and never less than a wide spread."""
        grid = jnp.linspace(-14, 6, 64, dtype=dtype)
        weights = jax.nn.softmax(self.locate(jnp.broadcast_to(grid, (len(self.names), len(grid))))[1], axis=1)
        centre = (weights * grid).sum(axis=1)
        return centre, jnp.sqrt((weights * (grid - centre[:, None]) ** 2).sum(axis=1)).clip(0.8, 1.5)


def make_priors(
    structure: Structure,
    level_prior: SdPrior,
    regressing: Bool[Array, ""],
    given: Mapping[str, "Distribution"],
) -> Priors:
    """The priors of R's CausalImpact, but for those given."""
    regressing &= not structure.dynamic
    usual = {
        "observation_sd": SdPrior(
            jnp.where(regressing, (1 - _EXPECTED_R2) ** 0.5, 1.0), jnp.where(regressing, 50.0, 0.01), 1.2
        ),
        "level_sd": level_prior,
        "coefficient_sd": SdPrior(0.01, 1.0, None),
    }
    densities, bounds = [], []
    interval: tuple[Any, Any]
    for name in structure.parameters:
        limit = 1.0 if name == "slope_persistence" else None
        if name in given:
            density, support = given[name], given[name].support
            high: Any = getattr(support, "upper_bound", limit)
            interval = (
                jnp.maximum(getattr(support, "lower_bound", 0.0), 0),
                high if limit is None else jnp.minimum(high, limit),
            )
        elif limit is None:
            density = usual.get(name, SdPrior(0.01, 0.01))
            interval = 0.0, density.cap
        else:
            density, interval = None, (0.0, limit)
        densities.append(density)
        bounds.append(interval)
    return Priors(structure.parameters, tuple(densities), tuple(bounds))


def check_priors(priors: Mapping[str, "Distribution"] | None, structure: Structure) -> dict[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise ValueError(f"priors must map parameter names to NumPyro distributions, got {priors!r}.")
    for name, prior in (priors or {}).items():
        if name not in structure.parameters:
            raise ValueError(f"priors names {name!r}, but this model has {', '.join(structure.parameters)}.")
        if not hasattr(prior, "log_prob") or prior.is_discrete or prior.shape():
            raise ValueError(
                f"The prior of {name!r} must be a continuous NumPyro distribution of one number."
            )
    return dict(priors or {})
