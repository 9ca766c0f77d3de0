"""The posterior of one unit's model by NUTS. Regression coefficients with flat priors are integrated out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcausal.inference.nuts import sample_nuts
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.arima import factors, likelihood
from jaxcausal.methods.arima.forecast import UnitFit, regression_law
from jaxcausal.methods.arima.orders import Family
from jaxcausal_kernels.linalg.basics import divide, invert_unit_lower, ldl, safe_sqrt
from jaxcausal_kernels.structured import arma

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_REGRESSION = ("intercept", "drift", "shift", "coefficients")


def check_priors(priors: Mapping[str, "Distribution"], family: Family, shift: bool) -> dict[str, Any]:
    from numpyro.distributions import Distribution

    present = (*family.widths, family.has_intercept, family.has_drift, shift, True, True)
    names = [
        name for name, has in zip((*factors.FACTORS, *_REGRESSION, "sigma"), present, strict=True) if has
    ]
    for name, prior in priors.items():
        if name not in names:
            raise ValueError(f"priors names {name!r}, but this model's parameters are {names}.")
        if not isinstance(prior, Distribution):
            raise TypeError(f"The prior of {name!r} must be a NumPyro distribution, got {prior!r}.")
    return dict(sorted(priors.items()))


def drawn_partials(family: Family, terms: Int[Array, " 4"], draw: Params) -> factors.Partials:
    """Lags past the chosen order are sampled too, but have no bearing on the model."""
    none = jnp.zeros(0, draw["sigma"].dtype)
    partials = jnp.stack(
        [arma.resize(draw.get(name, none), family.width) for name in factors.FACTORS], axis=1
    )
    return jnp.where(jnp.arange(family.width)[:, None] < terms, partials, 0)


class Constraint(NamedTuple):
    """That the sampled coefficients take their drawn values: `rows @ normals == target`, rows orthonormal."""

    rows: Float[Array, "sampled regressor"]
    target: Float[Array, " sampled"]
    log_density: Float[Array, ""]


def constraint(family: Family, fit: UnitFit, regression: likelihood.Regression, draw: Params) -> Constraint:
    means, roots = (
        likelihood.named_terms(family, values, "shift" in fit.params)
        for values in regression_law(fit.series, regression)
    )
    names = [name for name in _REGRESSION if name in draw]
    if not names:
        return Constraint(regression.root[:0], regression.weights[:0], jnp.zeros_like(regression.df))
    root = draw["sigma"] * jnp.concatenate([jnp.atleast_2d(roots[name]) for name in names])
    deviation = jnp.concatenate([jnp.atleast_1d(draw[name] - means[name]) for name in names])
    lower, pivots = ldl(root @ root.T)
    present: Bool[Array, " sampled"] = pivots > 0
    whiten = divide(invert_unit_lower(lower), safe_sqrt(pivots)[:, None], present[:, None])
    target = whiten @ deviation
    return Constraint(whiten @ root, target, -(target**2 + jnp.log(jnp.where(present, pivots, 1))).sum() / 2)


def sample_posterior(
    family: Family, fit: UnitFit, priors: Mapping[str, "Distribution"], key: PRNGKeyArray, **sizes: Any
) -> tuple[Params, Int[Array, ""]]:
    """Draws of sigma, the partial autocorrelations and the coefficients with priors; and the divergences."""
    from numpyro import distributions

    series, terms = fit.series, fit.choice.terms
    partials = factors.by_factor(family, factors.partials_from_angles(family, terms, fit.points[0]))
    partials = {name: values for name, values in partials.items() if values.size}
    sampled = [
        name for name in (*_REGRESSION, "sigma") if name in {*priors, "sigma"} and fit.params[name].size
    ]
    start = partials | {name: fit.params[name] for name in sampled}
    errors = {name: fit.standard_errors[name] for name in start}
    scale = {name: jnp.where(error > 0, error, 0.5) for name, error in errors.items()}

    # A prior on the whole line is cut down to (-1, 1), by sampling from the uniform and weighting by it.
    cut = {name: priors[name] for name in partials if name in priors and not _bounded(priors[name])}
    laws: dict[str, Any] = {name: distributions.Uniform(-1.0, 1.0) for name in partials}
    laws["sigma"] = distributions.ImproperUniform(distributions.constraints.positive, (), ())
    laws |= {name: priors[name] for name in start if name in priors and name not in cut}

    def log_density(draw: Params) -> Array:
        partials = drawn_partials(family, terms, draw)
        sums = likelihood.exact_sums(family, series, factors.stationary_process(family, partials))
        regression = likelihood.regress(sums)
        total = regression.restricted_log_likelihood(draw["sigma"] / series.scale)
        total += constraint(family, fit, regression, draw).log_density
        total += sum(prior.log_prob(draw[name]).sum() for name, prior in cut.items())
        if "sigma" not in priors:
            total -= jnp.log(draw["sigma"] / series.scale)
        return jnp.where((jnp.abs(partials) < 1).all(), total, -jnp.inf)

    draws, diagnostics = sample_nuts(log_density, priors=laws, start=start, key=key, scale=scale, **sizes)
    return draws, diagnostics.divergences


def _bounded(prior: Any) -> bool:
    support = getattr(prior.support, "base_constraint", prior.support)
    return hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
