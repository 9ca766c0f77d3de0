"""Maximum likelihood for a sum of components."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.core.batching import map_batch
from jaxcausal.core.chunks import CPU_LANES, Route
from jaxcausal.core.method import check_count
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.inference.mle import covariance
from jaxcausal.inference.parameters import as_floats
from jaxcausal.inference.structural.likelihood import maximum
from jaxcausal.inference.structural.result import StructuralFit, described, sizes_for
from jaxcausal.inference.structures import Structural
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace.component import Component
from jaxcausal_kernels.statespace.families import FamilyLike, as_family, size_of

_MOST_STATES_IN_LANES = 8  # On a CPU, larger models run faster one after another.


def fit_structural(
    components: Component,
    observations: ArrayLike,
    *,
    fixed: Mapping[str, ArrayLike] | Iterable[str] | str = (),
    family: FamilyLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    level: ArrayLike = 0.95,
) -> StructuralFit:
    """Fit a sum of components plus noise by maximum likelihood, from starts that the data give.

    Args:
        components: From `jc.kernels.components`. Their regressors may run on past the observations.
        observations: One series (time,), or several (time, series) that each get a fit of their own, on every
            core or device. NaN is missing.
        fixed: Parameters to leave alone: their names, to keep the components' values, or values by name.
            A name is the component's and its argument's, as in "seasons_sd", or "observation_sd".
        family: In place of normal noise, such as `jc.kernels.Poisson()`, or a log density `(y, signal)`. The
            likelihood is then Laplace's, and the components are at the mode, on the scale of the link.
        exposure, trials: The family's: one number, or one for each time or observation. They may run on too.
        draws, key: Correct Laplace's likelihood by importance sampling.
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
    family, draws = None if family is None else as_family(family), check_count("draws", draws, 0)
    if family is None and (draws or exposure is not None or trials is not None):
        raise ValueError("exposure, trials and draws need a family, such as jc.kernels.Poisson().")
    size = None if family is None else sizes_for(data.shape, size_of(family, exposure, trials))
    shared = dataclasses.replace(Structural.of(components, fixed, family), key=key, draws=draws), level
    if data.ndim == 1:
        with jax.debug_nans(False):  # Some residuals of a sound fit are NaN.
            return _fit_alone(shared, (data, size))
    in_lanes = components.size <= _MOST_STATES_IN_LANES and data.shape[1] >= 2 * CPU_LANES
    route: Route = "vmap" if in_lanes else "auto"
    return dataclasses.replace(map_batch(_fit, shared, (data.T, size), route=route), _in_columns=True)


@precise
def _fit(shared: tuple[Structural, Any], item: tuple[Float[Array, " time"], Array | None]) -> StructuralFit:
    series, size = item
    model, level = (
        dataclasses.replace(shared[0], size=size).like(series),
        jnp.asarray(shared[1], series.dtype),
    )
    cov, status, evaluations = jnp.zeros((0, 0), series.dtype), jnp.int32(Status.OK), jnp.int32(0)
    if model.estimated:
        optimum = maximum(model, series)
        cov, status, evaluations = covariance(optimum, model.natural), optimum.status, optimum.evaluations
        model = dataclasses.replace(model, values=model.values | model.natural(optimum.params))

    fit = described(model, series, cov, status, evaluations, level)
    seen, known, has_family = ~jnp.isnan(series), jnp.array(True), model.family is not None
    for regressors in (term.by_time["regressors"] for term in model.terms if "regressors" in term.by_time):
        known &= jnp.isfinite(regressors[: len(series)]).all(axis=1)
    is_constant = jnp.nanmax(series) == jnp.nanmin(series)
    found = first_fault(
        fault(Status.ALL_MISSING, ~seen.any()),
        fault(Status.INFINITE_VALUE, jnp.isinf(series).any()),
        fault(Status.INVALID_COUNT, fit.status == Status.INVALID_COUNT),
        fault(Status.MISSING_COVARIATE, (seen & ~known).any()),
        fault(Status.CONSTANT_OUTCOME, is_constant & (has_family or len(cov) > 0)),
        fault(Status.SHORT_PRE_PERIOD, seen.sum() < fit._smoothed.determined + len(cov)),
    )
    return dataclasses.replace(fit, status=jnp.where(found.status == Status.OK, fit.status, found.status))


_fit_alone = loops.program(_fit)
