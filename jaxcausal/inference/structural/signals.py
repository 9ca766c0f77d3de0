"""The named signals and shocks of a structural model."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal.inference.structures import Structural
from jaxcausal_kernels.statespace.component import Component, spans_of
from jaxcausal_kernels.statespace.decomposition import Decomposition, decompose
from jaxcausal_kernels.statespace.model import StateSpace


def named_states(
    model: Structural, component: Component
) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
    """The states of each part, and those whose sum is a trend's level or slope."""
    parts = {name: list(range(span.start, span.stop)) for name, span in spans_of(component).items()}
    trend = next((term for term in model.terms if term.slope), None)
    own = (
        {}
        if trend is None
        else {"level": parts[trend.name][:1], "slope": [parts[trend.name][i] for i in trend.slope]}
    )
    return parts, {name: states for name, states in own.items() if name not in parts}


def names_of(model: Structural, component: Component) -> tuple[tuple[str, ...], dict[str, int]]:
    """The signals in their order, before their sum; and the state in which each named shock arrives."""
    parts, trend = named_states(model, component)
    regressions = {term.name for term in model.terms if "regressors" in term.by_time}
    return (*parts, *trend), {name: x[0] for name, x in (parts | trend).items() if name not in regressions}


def smooth(model: Structural, space: StateSpace, series: Float[Array, " time"]) -> Decomposition:
    """`space` is the model at its own values, or the Gaussian one that approximates it."""
    component = model.component({}, len(series))
    (parts, trend), loadings = named_states(model, component), jnp.atleast_2d(component.loadings)

    def only(states: list[int], weights: Array) -> Array:
        return jnp.where(jnp.array([i in states for i in range(component.size)]), weights, 0)

    rows = [only(x, loadings) for x in parts.values()] + [
        only(x, jnp.ones_like(loadings)) for x in trend.values()
    ]
    shocked = list(names_of(model, component)[1].values())
    return decompose(space, series, jnp.stack([*rows, loadings], axis=1), shocked)
