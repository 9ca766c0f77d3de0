"""Covariates' coefficients from a two-way fixed-effects regression on the untreated cells (Kranz 2022)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.core.panel import Panel, covariate_names, stack_covariates, with_arrays
from jaxcausal.core.status import Fault, Status, fault
from jaxcausal_kernels.linalg.basics import divide, ldl, psd_inverse, safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.linalg.two_way import two_way_fit


def without_covariates(
    panel: Panel, used: Bool[Array, " unit"]
) -> tuple[Panel, Float[Array, " covariate"], Fault]:
    """The panel less the covariates' part, and their coefficients.

    One that the units' and times' effects or earlier covariates explain has nothing to remove, and gets NaN.
    """
    seen = ~jnp.isnan(panel.outcome) & used
    untreated = seen & ~panel.treated
    columns = jnp.concatenate([stack_covariates(panel, covariate_names(panel)), panel.outcome[..., None]], -1)
    columns = jnp.moveaxis(columns, -1, 0)
    found = fault(Status.MISSING_COVARIATE, (jnp.isnan(columns[:-1]) & seen).any(axis=(1, 2)))
    means = jnp.stack([masked_mean(column, untreated) for column in columns])
    columns = jnp.where(seen, columns - means[:, None, None], 0)
    within = jnp.where(untreated, columns - two_way_fit(columns, untreated)[0], 0).reshape(len(columns), -1)
    sizes = safe_sqrt(jnp.sum(within[:-1] ** 2, axis=1))
    varies = sizes**2 > 64 * jnp.finfo(sizes.dtype).eps * jnp.sum(columns[:-1] ** 2, axis=(1, 2))
    design = divide(within[:-1].T, sizes, varies)
    gram = design.T @ design
    coefficients = divide(psd_inverse(gram) @ (within[-1] @ design), sizes, varies)
    adjusted = with_arrays(
        panel, outcome=panel.outcome - jnp.tensordot(coefficients, columns[:-1], 1), covariates={}
    )
    return adjusted, jnp.where(ldl(gram)[1] != 0, coefficients, jnp.nan), found
