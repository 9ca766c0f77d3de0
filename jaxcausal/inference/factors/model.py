"""The dynamic factor model in state-space form.

A search also moves the factors' mean and the root of their shocks' covariance. Both are redundant (Liu, Rubin
and Wu 1998). Without them it would crawl, having to shift or rescale every series' parameters together.
"""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxcausal.inference.parameters import Params
from jaxcausal_kernels.statespace.model import StateSpace, structured_arrays, with_layout
from jaxcausal_kernels.statespace.stationary import stationary_cov, stationary_var
from jaxcausal_kernels.statespace.transitions import Block, Layout


def factor_space(params: Params) -> StateSpace:
    """The states are the factors, their lags, and any autoregressive errors."""
    (order, factors, _), loadings, variance = (
        params["transition"].shape,
        params["loadings"],
        params["error_sd"] ** 2,
    )
    size, dtype = order * factors, loadings.dtype
    transition = jnp.vstack(
        [jnp.hstack(list(params["transition"])), jnp.eye(size - factors, size, dtype=dtype)]
    )
    root = jnp.tril(params.get("shock_root", jnp.eye(factors, dtype=dtype)))
    shock_cov = jnp.pad(root @ root.T, (0, size - factors))
    design, start = jnp.pad(loadings, ((0, 0), (0, size - factors))), stationary_cov(transition, shock_cov)
    if "error_ar" not in params:
        return StateSpace(
            transition=transition,
            design=design,
            state_cov=shock_cov,
            observation_var=variance,
            observation_offset=_mean(params),
            initial_cov=start,
        )
    model = StateSpace(
        transition=block_diag(transition, jnp.diag(params["error_ar"])),
        design=jnp.hstack([design, jnp.eye(len(design), dtype=dtype)]),
        state_cov=block_diag(shock_cov, jnp.diag(variance)),
        observation_var=jnp.zeros_like(variance),
        observation_offset=_mean(params),
        initial_cov=block_diag(start, jnp.diag(stationary_var(params["error_ar"], variance))),
    )
    blocks = Block("dense", size, has_parameters=True), Block("diagonal", len(design), has_parameters=True)
    return with_layout(model, Layout(blocks).of(structured_arrays(model)))


def _mean(params: Params) -> Array:
    return (
        params["mean"] + params["loadings"] @ params["factor_mean"]
        if "factor_mean" in params
        else params["mean"]
    )


def normalised(params: Params) -> Params:
    """The same model with standard normal shocks, and loadings that are lower triangular."""
    root = jnp.tril(params["shock_root"])
    rotation, upper = jnp.linalg.qr((params["loadings"] @ root)[: len(root)].T)
    change = root @ rotation * jnp.where(jnp.diagonal(upper) < 0, -1, 1)
    kept = {name: value for name, value in params.items() if name.startswith("error")}
    loadings, transition = (
        jnp.tril(params["loadings"] @ change),
        jnp.linalg.inv(change) @ params["transition"] @ change,
    )
    return kept | {"mean": _mean(params), "loadings": loadings, "transition": transition}
