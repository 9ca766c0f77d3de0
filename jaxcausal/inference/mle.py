"""Maximum likelihood, entirely inside `jit`, with gradients by implicit differentiation."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.status import Status
from jaxcausal.inference import lbfgs
from jaxcausal.inference.parameters import Constraint, ParameterSpace, Params
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, psd_inverse, safe_sqrt, symmetric
from jaxcausal_kernels.statespace import filtering
from jaxcausal_kernels.statespace.model import StateSpace

# A direction flatter than this, in scaled units, is one that the data do not determine.
_FLAT = 1e-6
_START_SPREAD = 5.0


class Optimum(eqx.Module):
    """The maximum of a log-likelihood.

    Attributes:
        params, log_likelihood: Where it is, and how high.
        standard_errors: Of the parameters; None unless asked for.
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
    _curvature: Float[Array, "n n"] | None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the search converged."""
        return self.status == int(Status.OK)


@loops.on_any_mesh_with_closures
def fit_mle(
    build: Callable[[Params], StateSpace],
    start: Mapping[str, ArrayLike],
    observations: ArrayLike,
    **options: Any,
) -> Optimum:
    """Fit a state-space model by maximum likelihood.

    Args:
        build: Makes the model from named parameters.
        start: A first guess at each.
        observations: An array (time, series), in which NaN is missing.
        options: Those of `maximize`.

    Returns:
        The maximum.

    Example:
        >>> def build(params):
        ...     return jc.kernels.components.level(params["sd"]).state_space(1.0, initial_sd=1.0)
        >>> bool(jc.inference.fit_mle(build, {"sd": 1.0}, y, constraints={"sd": "positive"}).ok)
        True
    """
    data = jnp.asarray(observations)
    start = {name: jnp.asarray(value, jnp.result_type(data, float)) for name, value in start.items()}
    return maximize(lambda params: filtering.log_likelihood(build(params), data), start, **options)


@precise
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
        scale: A guess at each standard error. Good guesses save most of the iterations.
        starts, key: Further starts are scattered at random around the first.
        standard_errors: Whether to find the curvature too.
        max_evaluations: For each start.
        tolerance: The search stops when the log-likelihood gains less.

    Returns:
        The maximum. It can be differentiated with respect to whatever `log_likelihood` closes over.

    Example:
        >>> round(float(jc.inference.maximize(lambda p: -((p["x"] - 3) ** 2) / 8, {"x": 0.0}).params["x"]))
        3
    """
    if starts < 1 or (starts > 1 and key is None):
        raise ValueError(f"starts must be 1, or more than 1 with a key; got starts={starts}.")
    # The maximum does not depend on where the search began.
    space = lax.stop_gradient(ParameterSpace(start, constraints or {}, scale or {}))
    origin = jnp.zeros_like(space.origin)
    negated, closure = loops.closure(lambda x: -log_likelihood(space.params(x)).astype(origin.dtype), origin)
    objective = jax.jit(jax.value_and_grad(lambda position, closure: negated(closure, position)))

    origins = origin[None]
    if key is not None and starts > 1:
        scattered = _START_SPREAD * jax.random.normal(key, (starts - 1, len(origin)), origin.dtype)
        origins = jnp.concatenate([origins, scattered])
    settings = _Settings(objective, max_evaluations, tolerance, standard_errors)
    position, value, curvature, converged, evaluations = _solve(settings, origins, closure)

    status = jnp.where(jnp.isfinite(value), int(Status.NOT_CONVERGED), int(Status.NUMERICAL_FAILURE))
    status = jnp.where(converged > 0, int(Status.OK), status).astype(jnp.int32)
    errors = None
    if standard_errors:
        cov = psd_inverse(positive_definite(curvature, _FLAT))
        errors = jax.tree.map(
            lambda jacobian: safe_sqrt(((jacobian @ cov) * jacobian).sum(axis=-1)),
            jax.jacfwd(space.params)(position),
        )
    evaluations = evaluations.astype(jnp.int32)
    return Optimum(space.params(position), errors, -value, status, evaluations, space, position, curvature)


def positive_definite(curvature: Float[Array, "n n"], floor: ArrayLike) -> Float[Array, "n n"]:
    """Raise eigenvalues to `floor`. The correction is held constant: eigenvectors lack stable gradients."""
    values, vectors = loops.whole(jnp.linalg.eigh)(lax.stop_gradient(jnp.nan_to_num(curvature)))
    return curvature + (vectors * jnp.maximum(floor - values, 0)) @ vectors.T


class _Settings(NamedTuple):
    objective: Callable[..., tuple[Array, Array]]
    max_evaluations: int
    tolerance: float
    curvature: bool


def _probes(position: Array) -> Float[Array, "probe n"]:
    """Moves for a Hessian by differences of the gradient, which needs no further compiled code.

    Double precision allows so short a move that one side is enough.
    """
    moves = jnp.eye(len(position), dtype=position.dtype)
    return 1e-4 * moves if position.dtype == jnp.float64 else 0.1 * jnp.concatenate([moves, -moves])


def _curvature(gradient: Float[Array, " n"], probed: Float[Array, "probe n"]) -> Float[Array, "n n"]:
    probes = _probes(gradient)
    return symmetric(probes.T @ (probed - gradient)) / (probes[:, 0] @ probes[:, 0])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(settings: _Settings, origins: Float[Array, "start n"], closure: list[Array]) -> tuple[Any, ...]:
    def search(origin: Array, closure: list[Array], *, in_lanes: bool) -> tuple[Any, ...]:
        """Within the search's own loop the probes compile to nothing more. As lanes they are all one pass."""
        probes = _probes(origin)

        def objective(point: Array) -> tuple[Array, Array]:
            return settings.objective(point, closure)

        in_loop = probes if settings.curvature and not in_lanes else None
        found, gradients = lbfgs.minimize(
            objective, origin, settings.max_evaluations, settings.tolerance, in_loop
        )
        if settings.curvature and in_lanes:
            gradients = loops.map_in_lanes(lambda move: objective(found.position + move)[1], probes)
        curvature = None if gradients is None else _curvature(found.gradient, gradients)
        counts = (x.astype(origin.dtype) for x in (found.converged, found.evaluations))
        return found.position, found.value, curvature, *counts

    solve = loops.whole(partial(search, in_lanes=False), loops.on_devices(partial(search, in_lanes=True)))
    if len(origins) == 1:
        return solve(origins[0], closure)
    *found, evaluations = loops.map_in_lanes(lambda origin: solve(origin, closure), origins)
    values, converged = found[1], found[3] > 0
    eligible = jnp.where(converged.any(), converged, jnp.isfinite(values))
    best = jnp.argmin(jnp.where(eligible, values, jnp.inf))
    return *jax.tree.map(lambda leaf: leaf[best], found), evaluations.sum()


@_solve.defjvp
@precise
def _solve_jvp(settings: _Settings, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    origins, closure = primals
    position, value, curvature, *counts = _solve(settings._replace(curvature=True), origins, closure)
    value_change, gradient_change = jax.jvp(
        partial(settings.objective, position), (closure,), (tangents[1],)
    )[1]
    move = -psd_inverse(positive_definite(curvature, _FLAT)) @ gradient_change

    def curvature_at(point: Array, closure: list[Array]) -> Array:
        points = point + jnp.pad(_probes(point), ((1, 0), (0, 0)))
        gradients = lax.map(lambda x: settings.objective(x, closure)[1], points)
        return _curvature(gradients[0], gradients[1:])

    bend = jax.jvp(curvature_at, (position, closure), (move, tangents[1]))[1] if settings.curvature else None
    solution = (position, value, curvature if settings.curvature else None, *counts)
    return solution, (move, value_change, bend, *map(jnp.zeros_like, counts))
