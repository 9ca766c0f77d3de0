"""Maximum likelihood, entirely inside `jit`, with gradients by implicit differentiation."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.status import Status
from jaxcausal.inference.curvature import invert
from jaxcausal.inference.likelihoods import Likelihood
from jaxcausal.inference.parameters import Constraint, ParameterSpace, Params
from jaxcausal.inference.solving import Settings, Solution, solve
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, safe_sqrt
from jaxcausal_kernels.statespace.families import FamilyLike
from jaxcausal_kernels.statespace.model import StateSpace

_START_SPREAD = 5.0


class Optimum(eqx.Module):
    """The maximum of a log-likelihood.

    Attributes:
        params, log_likelihood: Where it is, and how high.
        standard_errors: None unless asked for. Infinite for a parameter that the data do not determine.
        status: As on a fit.
        evaluations: How many the search took.

    Example:
        >>> optimum = jc.inference.maximize(lambda p: -((p["x"] - 3) ** 2) / 8, {"x": 0.0})
        >>> bool(optimum.ok), round(float(optimum.standard_errors["x"]), 1)
        (True, 2.0)
    """

    params: Params
    standard_errors: Params | None
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    evaluations: Int[Array, ""]
    _space: ParameterSpace
    _position: Float[Array, " n"]
    _units: Float[Array, " n"]
    _curvature: Float[Array, "n n"]  # In those units. It is read only if there are standard errors.

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the slope and the curvature there are those of a maximum."""
        return self.status == int(Status.OK)


@loops.on_any_mesh_with_closures
def fit_mle(
    build: Callable[[Params], StateSpace],
    start: Mapping[str, ArrayLike],
    observations: ArrayLike,
    *,
    family: FamilyLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    **options: Any,
) -> Optimum:
    """Fit a state-space model by maximum likelihood.

    Args:
        build: Makes the model from named parameters.
        start: A first guess at each.
        observations: An array (time, series), in which NaN is missing.
        family, exposure, trials: As for `fit_structural`. Parameters such as "observation_dispersion" take
            the place of the family's own.
        options: Those of `maximize`.

    Returns:
        The maximum.

    Example:
        >>> def build(params):
        ...     return jc.kernels.components.level(params["sd"]).state_space(1.0, initial_sd=1.0)
        >>> bool(jc.inference.fit_mle(build, {"sd": 1.0}, y, constraints={"sd": "positive"}).ok)
        True
    """
    likelihood = Likelihood.of(build, observations, family, exposure, trials)
    start = {
        name: jnp.asarray(value, jnp.result_type(likelihood.data, float)) for name, value in start.items()
    }
    return maximize(likelihood.log_likelihood, start, **options)


def maximize(
    log_likelihood: Callable[[Params], Float[Array, ""]],
    start: Mapping[str, ArrayLike],
    *,
    constraints: Mapping[str, Constraint] | None = None,
    scale: Mapping[str, ArrayLike] | None = None,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    standard_errors: bool = True,
    max_evaluations: int = 500,
    tolerance: float = 1e-7,
) -> Optimum:
    """Maximise a function of named parameters with L-BFGS.

    Args:
        log_likelihood: The function.
        start: A first guess at each parameter, which gives its shape and type.
        constraints: For each parameter that has one, "positive", "nonnegative" (for a standard deviation,
            whose optimum may be zero) or an open interval `(low, high)`.
        scale: A guess at each standard error. Good guesses save iterations; bad ones are corrected.
        starts, key: Further starts are scattered at random around the first.
        standard_errors: Whether to give them.
        max_evaluations: For each start.
        tolerance: The search stops when the log-likelihood gains less.

    Returns:
        The maximum. It can be differentiated with respect to whatever `log_likelihood` closes over.

    Example:
        >>> round(float(jc.inference.maximize(lambda p: -((p["x"] - 3) ** 2) / 8, {"x": 0.0}).params["x"]))
        3
    """
    space = ParameterSpace(start, constraints or {}, scale or {})
    return search(
        log_likelihood, space, starts, key, standard_errors, max_evaluations, tolerance, rescale=True
    )


@precise
def search(
    log_likelihood: Callable[[Params], Float[Array, ""]],
    space: ParameterSpace,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    standard_errors: bool = True,
    max_evaluations: int = 500,
    tolerance: float = 1e-7,
    *,
    rescale: bool,
) -> Optimum:
    """`maximize`. Without `rescale` the end is not checked, so start and scales must come from the data."""
    if starts < 1 or (starts > 1 and key is None):
        raise ValueError(f"starts must be 1, or more than 1 with a key; got starts={starts}.")
    # The maximum does not depend on where the search began.
    space = lax.stop_gradient(space)
    origin = space.origin
    negated, closure = loops.closure(lambda x: -log_likelihood(space.params(x)).astype(origin.dtype), origin)
    objective = jax.jit(jax.value_and_grad(lambda position, closure: negated(closure, position)))

    origins = origin[None]
    if key is not None and starts > 1:
        scattered = _START_SPREAD * jax.random.normal(key, (starts - 1, len(origin)), origin.dtype)
        origins = jnp.concatenate([origins, origin + space.scale * scattered])
    settings = Settings(objective, max_evaluations, tolerance, standard_errors, rescale)
    if loops.is_traced():
        return _optimum(settings, origins, space, closure)
    text = objective.lower(origin, closure).as_text()
    known = objective if "callback" in text else _Known(hashlib.sha256(text.encode()).digest(), objective)
    return _compiled_optimum(settings._replace(objective=known), origins, space, closure)


@dataclasses.dataclass(frozen=True)
class _Known:
    """An objective that is known by its program, so that an equal call compiles nothing.

    Knowing it by the caller's function would miss a new lambda, and overlook a changed global.
    """

    digest: bytes
    objective: Callable[..., tuple[Array, Array]] = dataclasses.field(compare=False)

    def __call__(self, position: Array, closure: list[Array]) -> tuple[Array, Array]:
        return self.objective(position, closure)


def _optimum(settings: Settings, origins: Array, space: ParameterSpace, closure: list[Array]) -> Optimum:
    found = solve(settings, origins, space, closure)
    status = jnp.where(jnp.isfinite(found.value), int(Status.NOT_CONVERGED), int(Status.NUMERICAL_FAILURE))
    status = jnp.where(found.converged > 0, int(Status.OK), status).astype(jnp.int32)
    if settings.rescale and settings.curvature:
        found = _in_standard_errors(found, space)
    params, evaluations = space.params(found.position), found.evaluations.astype(jnp.int32)
    optimum = Optimum(
        params, None, -found.value, status, evaluations, space, found.position, found.units, found.curvature
    )
    if not settings.curvature:
        return optimum
    errors = standard_errors_of(covariance(optimum, lambda params: params), params)
    return dataclasses.replace(optimum, standard_errors=errors)


_compiled_optimum = loops.program(_optimum, static_argnums=0)


def _in_standard_errors(found: Solution, space: ParameterSpace) -> Solution:
    """Units for the Laplace step, which goes no further than a few of them.

    They stay as guessed where the data leave a parameter open, and grow no larger for a logarithm or logit.
    """
    errors = jnp.sqrt(jnp.diagonal(invert(lax.stop_gradient(found.curvature)).of(jnp.diag(found.units))))
    is_kept = ~jnp.isfinite(errors) | ~space.flags("real", "nonnegative") & (errors > space.scale)
    units = jnp.where(is_kept, space.scale, errors)
    change = units / found.units
    return found._replace(units=units, curvature=change[:, None] * found.curvature * change)


def covariance(optimum: Optimum, function: Callable[[Params], Params]) -> Float[Array, "k k"]:
    """Of a function of the parameters, flattened in the order of its names."""
    jacobian = jax.jacfwd(lambda x: ravel_pytree(function(optimum._space.params(x)))[0])(optimum._position)
    return invert(optimum._curvature).of(jacobian * optimum._units)


def standard_errors_of(cov: Float[Array, "k k"], params: Params) -> Params:
    return ravel_pytree(params)[1](safe_sqrt(jnp.diagonal(cov)))
