"""A structural model's likelihood, exact or Laplace's, and its maximum."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal.inference.mle import Optimum, search
from jaxcausal.inference.parameters import ParameterSpace, Params
from jaxcausal.inference.structural.starts import starting_spaces
from jaxcausal.inference.structures import Structural
from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace.laplace import (
    Approximation,
    approximate,
    laplace_likelihood,
    laplace_parts,
    latent_of,
)
from jaxcausal_kernels.statespace.likelihood import likelihood_parts
from jaxcausal_kernels.statespace.mode import find_mode
from jaxcausal_kernels.statespace.seasons import without_nested_starts
from jaxcausal_kernels.statespace.steps import prepare

Switches = Mapping[str, Bool[Array, ""]]


def approximation(model: Structural, series: Float[Array, " time"], params: Params) -> Approximation:
    """With no family the model stands for itself, and its likelihood is left at zero."""
    space = model.state_space(params, len(series))
    if model.family is None:
        return Approximation(jnp.zeros((), series.dtype), space, series[:, None], None)
    return approximate(space, model.observed(params, series), model.key, model.draws)


def switched(model: Structural, switches: Switches, coordinates: Params) -> Params:
    """The parameters, with zero for those that are switched off."""
    return {name: x * switches.get(name, True) for name, x in model.natural(coordinates).items()}


def _parts(model: Structural, series: Float[Array, " time"], params: Params) -> tuple[Array, Array]:
    """Up to a constant, and with a family's mode held still."""
    space = without_nested_starts(model.state_space(params, len(series)))
    if model.family is None:
        return likelihood_parts(prepare(space, series[:, None]))
    latent = latent_of(space, model.observed(params, series))
    return laplace_parts(latent, find_mode(latent))


def _log_likelihood(model: Structural, series: Float[Array, " time"], params: Params) -> Array:
    if model.family is None:
        return jnp.add(*_parts(model, series, params))
    space = without_nested_starts(model.state_space(params, len(series)))
    if model.draws:
        return approximate(space, model.observed(params, series), model.key, model.draws).log_likelihood
    latent = latent_of(space, model.observed(params, series))
    return laplace_likelihood(latent, find_mode(latent))


def maximum(model: Structural, series: Float[Array, " time"], switches: Switches | None = None) -> Optimum:
    """With `switches` there is one search, in which a penalty holds what is switched off at its start."""
    rough, data = lax.stop_gradient((dataclasses.replace(model, key=None), series))
    params = partial(switched, model, switches or {})
    spaces = starting_spaces(
        rough, data, lambda x: _parts(rough, data, params(x)), tries_shapes=switches is None
    )

    def log_likelihood(space: ParameterSpace, coordinates: Params) -> Array:
        start = space.params(space.origin)
        idle = (~on * jnp.sum((coordinates[x] / start[x] - 1) ** 2) for x, on in (switches or {}).items())
        return _log_likelihood(model, series, params(coordinates)) - 50 * sum(idle)

    return _best_maximum(lambda space: search(partial(log_likelihood, space), space, rescale=True), spaces)


def _best_maximum(one: Callable[[ParameterSpace], Optimum], spaces: ParameterSpace) -> Optimum:
    if len(spaces.origin) == 1:
        return one(jax.tree.map(lambda leaf: leaf[0], spaces))
    found = loops.map_in_lanes(one, spaces)
    # Of those that are about as high, one that converged.
    best = jnp.argmax(jnp.nan_to_num(found.log_likelihood, nan=-jnp.inf) + 0.01 * found.ok)
    return dataclasses.replace(
        jax.tree.map(lambda leaf: leaf[best], found), evaluations=found.evaluations.sum()
    )
