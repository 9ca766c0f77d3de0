"""The log-likelihood as the optimiser sees it: the same numbers, with the quickest gradient that applies."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcausal.core.panel import no_gaps
from jaxcausal.methods.arima import likelihood
from jaxcausal.methods.arima.factors import Stationary
from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.series import Series
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.structured import arma, arma_score

ValueAndGradient = tuple[Float[Array, ""], Stationary]


@eqx.filter_custom_jvp
def scaled_log_likelihood(model: Stationary, series: Series, *, family: Family) -> Float[Array, ""]:
    return _value_and_gradient(family, model, series)[0]


@scaled_log_likelihood.def_jvp
def _tangent(
    primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree], *, family: Family
) -> tuple[Array, Array]:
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
    """The written-out gradient's loops suit neither an accelerator nor further derivatives."""
    plain = jax.value_and_grad(partial(_plain, family))

    def by_reverse_mode(
        sums: Callable[[Series, Stationary], likelihood.Sums],
    ) -> Callable[..., ValueAndGradient]:
        return jax.value_and_grad(
            lambda model, series: likelihood.scaled_log_likelihood(series, sums(series, model))
        )

    def routed(
        complete: Callable[..., ValueAndGradient], model: Stationary, series: Series
    ) -> ValueAndGradient:
        if no_gaps.value:
            return complete(model, series)
        with_gaps = by_reverse_mode(partial(likelihood.gapped_sums, family))
        return loops.cond(loops.all_lanes(series.complete), complete, with_gaps, model, series)

    on_devices = loops.on_devices(partial(routed, by_reverse_mode(likelihood.complete_sums)))
    differentiable = eqx.filter_custom_jvp(loops.whole(partial(routed, _complete), on_devices))
    differentiable.def_jvp(lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))
    return differentiable(model, series)
