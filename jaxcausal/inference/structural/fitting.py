"""Maximum likelihood for a sum of components."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcausal.core.batching import map_batch
from jaxcausal.core.chunks import CPU_LANES, Route
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.inference.mle import Optimum, covariance, search
from jaxcausal.inference.parameters import ParameterSpace, Params, as_floats
from jaxcausal.inference.structural.result import StructuralFit, described
from jaxcausal.inference.structural.starts import starting_spaces
from jaxcausal.inference.structures import Structural
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace.component import Component
from jaxcausal_kernels.statespace.likelihood import likelihood_parts
from jaxcausal_kernels.statespace.seasons import without_nested_starts
from jaxcausal_kernels.statespace.steps import prepare

_MOST_STATES_IN_LANES = 8  # On a CPU, larger models run faster one after another.


def fit_structural(
    components: Component,
    observations: ArrayLike,
    *,
    fixed: Mapping[str, ArrayLike] | Iterable[str] | str = (),
    level: ArrayLike = 0.95,
) -> StructuralFit:
    """Fit a sum of components plus noise by exact maximum likelihood, from starts that the data give.

    Args:
        components: From `jc.kernels.components`. Their regressors may run on past the observations.
        observations: One series (time,), or several (time, series) that each get a fit of their own, on every
            core or device. NaN is missing.
        fixed: Parameters to leave alone: their names, to keep the components' values, or values by name.
            A name is the component's and its argument's, as in "seasons_sd", or "observation_sd".
        level: Of the intervals.

    Returns:
        The fit.

    Example:
        >>> walk = jc.inference.fit_structural(jc.kernels.components.level(), y[:, 0])
        >>> bool(walk.ok), sorted(walk.params)
        (True, ['level_sd', 'observation_sd'])
    """
    data = as_floats(observations)
    if data.ndim not in (1, 2) or not data.size:
        raise ValueError(f"observations must have shape (time,) or (time, series), got {data.shape}.")
    if not loops.has_tracer(level) and not 0 < level < 1:  # type: ignore[operator]
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    shared = Structural.of(components, fixed), level
    if data.ndim == 1:
        with jax.debug_nans(False):  # Some residuals of a sound fit are NaN.
            return _fit_alone(shared, data)
    in_lanes = components.size <= _MOST_STATES_IN_LANES and data.shape[1] >= 2 * CPU_LANES
    route: Route = "vmap" if in_lanes else "auto"
    return dataclasses.replace(map_batch(_fit, shared, data.T, route=route), _in_columns=True)


def _likelihood_parts(
    model: Structural, series: Float[Array, " time"], coordinates: Params
) -> tuple[Array, Array]:
    """Up to a constant."""
    space = without_nested_starts(model.state_space(model.natural(coordinates), len(series)))
    return likelihood_parts(prepare(space, series[:, None]))


def _best_maximum(log_likelihood: Callable[[Params], Array], spaces: ParameterSpace) -> Optimum:
    one = partial(search, log_likelihood, rescale=True)
    if len(spaces.origin) == 1:
        return one(jax.tree.map(lambda leaf: leaf[0], spaces))
    found = loops.map_in_lanes(one, spaces)
    # Of those that are about as high, one that converged.
    best = jnp.argmax(jnp.nan_to_num(found.log_likelihood, nan=-jnp.inf) + 0.01 * found.ok)
    return dataclasses.replace(
        jax.tree.map(lambda leaf: leaf[best], found), evaluations=found.evaluations.sum()
    )


@precise
def _fit(shared: tuple[Structural, Any], series: Float[Array, " time"]) -> StructuralFit:
    model, level = shared[0].like(series), jnp.asarray(shared[1], series.dtype)
    cov, status, evaluations = jnp.zeros((0, 0), series.dtype), jnp.int32(Status.OK), jnp.int32(0)

    if model.estimated:
        rough, data = lax.stop_gradient((model, series))
        spaces = starting_spaces(rough, data, partial(_likelihood_parts, rough, data))
        optimum = _best_maximum(
            lambda coordinates: jnp.add(*_likelihood_parts(model, series, coordinates)), spaces
        )
        cov, status, evaluations = covariance(optimum, model.natural), optimum.status, optimum.evaluations
        model = dataclasses.replace(model, values=model.values | model.natural(optimum.params))

    fit = described(model, series, cov, status, evaluations, level)
    seen, known = ~jnp.isnan(series), jnp.array(True)
    for regressors in (term.by_time["regressors"] for term in model.terms if "regressors" in term.by_time):
        known &= jnp.isfinite(regressors[: len(series)]).all(axis=1)
    found = first_fault(
        fault(Status.ALL_MISSING, ~seen.any()),
        fault(Status.INFINITE_VALUE, jnp.isinf(series).any()),
        fault(Status.MISSING_COVARIATE, (seen & ~known).any()),
        fault(Status.CONSTANT_OUTCOME, (jnp.nanmax(series) == jnp.nanmin(series)) & (len(cov) > 0)),
        fault(Status.SHORT_PRE_PERIOD, seen.sum() < fit._smoothed.determined + len(cov)),
    )
    return dataclasses.replace(fit, status=jnp.where(found.status == Status.OK, fit.status, found.status))


_fit_alone = loops.program(_fit)
