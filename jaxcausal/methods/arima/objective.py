"""The log-likelihood as the optimiser sees it: the same numbers, with the quickest gradient that applies."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxcausal.methods.arima import likelihood
from jaxcausal.methods.arima.factors import Stationary
from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.series import Series
from jaxcausal_kernels import arma, arma_score
from jaxcausal_kernels.linalg import precise

ValueAndGradient = tuple[Float[Array, ""], Stationary]


@eqx.filter_custom_jvp
def scaled_log_likelihood(model: Stationary, series: Series, *, family: Family) -> Float[Array, ""]:
    return _value_and_gradient(family, model, series)[0]


@scaled_log_likelihood.def_jvp
def _tangent(primals: tuple[Any, Any], tangents: tuple[Any, Any], *, family: Family) -> tuple[Array, Array]:
    if jax.tree.leaves(tangents[1]):  # The data move too.
        return eqx.filter_jvp(partial(_plain, family), primals, tangents)
    value, gradient = _value_and_gradient(family, *primals)
    moved = eqx.combine(tangents[0], jax.tree.map(jnp.zeros_like, gradient))
    return value, jax.tree.reduce(jnp.add, jax.tree.map(lambda x, dx: (x * dx).sum(), gradient, moved))


@precise
def _plain(family: Family, model: Stationary, series: Series) -> Float[Array, ""]:
    return likelihood.scaled_log_likelihood(series, likelihood.exact_sums(family, series, model))


def _complete(model: Stationary, series: Series) -> ValueAndGradient:
    deviance, (by_ar, by_column) = arma_score.deviance_and_gradient(
        model.process.ar, model.column, series.differenced, series.span
    )
    gradient = Stationary(arma.Process(-by_ar / 2, jnp.zeros_like(by_ar)), -by_column / 2)
    return likelihood.from_deviance(series, deviance, series.span.astype(deviance.dtype)), gradient


@partial(jax.jit, static_argnums=0)
def _value_and_gradient(family: Family, model: Stationary, series: Series) -> ValueAndGradient:
    """The quick route's loops suit neither `vmap` nor further derivatives, so those take the plain one."""
    plain = jax.value_and_grad(partial(_plain, family))

    @jax.value_and_grad
    def with_gaps(model: Stationary, series: Series) -> Array:
        sums = likelihood.filter_levels(family, series, model, series.fitted).sums
        return likelihood.scaled_log_likelihood(series, sums)

    @custom_vmap
    def quick(model: Stationary, series: Series) -> ValueAndGradient:
        return lax.cond(series.complete, _complete, with_gaps, model, series)

    @quick.def_vmap
    def batch(size: int, batched: list[Any], *arguments: Any) -> tuple[ValueAndGradient, Any]:
        results = jax.vmap(plain, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    differentiable = eqx.filter_custom_jvp(quick)
    differentiable.def_jvp(lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))
    return differentiable(model, series)
