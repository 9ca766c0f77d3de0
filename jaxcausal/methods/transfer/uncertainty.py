"""The sets of parameters that the intervals average over."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.core.padding import real_units
from jaxcausal.core.panel import Panel, stack_covariates
from jaxcausal.inference.laplace import sigma_points
from jaxcausal.inference.nuts import Samples, sample_nuts
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.transfer.estimation import Estimation
from jaxcausal.methods.transfer.options import Options
from jaxcausal.methods.transfer.settings import expand_factors

# Each set gives exact moments, so a few hundred leave little Monte Carlo error.
_MAX_SETS = 200


def parameter_sets(method: Options, found: Estimation, key: PRNGKeyArray) -> tuple[Params, Samples | None]:
    params = found.optimum.params
    if method.inference == "mle":
        return jax.tree.map(lambda leaf: leaf[None], params), None
    if method.inference == "nuts":
        samples = _sample(method, found, key)
        stride = -(-method.chains * method.draws // _MAX_SETS)
        return {name: x.reshape(-1, *x.shape[2:])[::stride] for name, x in samples.posterior.items()}, samples
    points = sigma_points(found.optimum, max_spread=5.0)
    # The normal approximation is in the logarithm, and fails where the noise tends to zero.
    points["noise_sd"] = jnp.minimum(
        points["noise_sd"], jnp.maximum(2 * params["noise_sd"], found.start.params["noise_sd"])
    )
    if "persistence" in params:
        limit = _growth_limit(found, params["persistence"])
        points["persistence"] = jnp.clip(points["persistence"], -limit, limit)
    return points, None


def _growth_limit(found: Estimation, persistence: Array) -> Array:
    """A persistence much above the estimate and above one would let a poorly known effect explode."""
    times = jnp.maximum(
        jnp.where(found.working.precision.any(axis=1), found.likelihood.effect_age, 0).max(), 10
    ).astype(persistence.dtype)
    return jnp.maximum(jnp.abs(persistence), 1) + 1 / times


def _sample(method: Options, found: Estimation, key: PRNGKeyArray) -> Samples:
    from numpyro import distributions

    params, start = found.optimum.params, found.start
    if unknown := set(method.priors) - set(params):
        raise ValueError(f"priors names {sorted(unknown)}, but the model's parameters are {sorted(params)}.")
    priors = {
        name: distributions.HalfNormal(10 * jnp.maximum(start.params[name], params[name])) for name in params
    }
    if "persistence" in params:
        limit = _growth_limit(found, jnp.ones_like(params["persistence"]))
        priors["persistence"] = distributions.Uniform(-1, limit)
    errors = found.optimum.standard_errors or start.scale
    return sample_nuts(
        found.likelihood,
        start=params,
        priors=priors | method.priors,
        key=key,
        scale=jax.tree.map(lambda error, guess: jnp.clip(error, guess / 5, 5 * guess), errors, start.scale),
        draws=method.draws,
        warmup=method.warmup,
        chains=method.chains,
    )


def cluster_labels(panel: Panel, name: str | None) -> Float[Array, " unit"]:
    """A number for each unit that it shares with its cluster, and NaN for padding."""
    if name is None:
        return jnp.where(
            real_units(panel), jnp.arange(panel.outcome.shape[1], dtype=panel.outcome.dtype), jnp.nan
        )
    labels = jnp.nanmax(stack_covariates(panel, expand_factors([name], panel)), axis=0)
    labels @= jnp.arange(1, labels.shape[1] + 1, dtype=labels.dtype)
    return jnp.where(real_units(panel), labels, jnp.nan)
