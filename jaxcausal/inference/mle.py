"""Maximum likelihood, entirely inside `jit`, with gradients by implicit differentiation."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal import kernels
from jaxcausal.inference import lbfgs
from jaxcausal.inference.parameters import Constraint, ParameterSpace, Params
from jaxcausal.status import Status
from jaxcausal_kernels.linalg import precise, psd_inverse, safe_sqrt, symmetric

# A direction flatter than this, in scaled units, is one that the data do not determine.
_FLAT = 1e-6
_START_SPREAD = 5.0


class Optimum(eqx.Module):
    """The maximum of a log-likelihood. `standard_errors` is None unless asked for."""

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
        return self.status == int(Status.OK)


def fit_mle(
    build: Callable[[Params], kernels.StateSpace],
    start: Mapping[str, ArrayLike],
    observations: ArrayLike,
    **options: Any,
) -> Optimum:
    """Fit the state-space model `build(params)` to `observations`. The options are those of `maximize`."""
    data = jnp.asarray(observations)
    start = {name: jnp.asarray(value, jnp.result_type(data, float)) for name, value in start.items()}
    return maximize(lambda params: kernels.log_likelihood(build(params), data), start, **options)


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

    A constraint is "positive", "nonnegative" (for a standard deviation, whose optimum may be zero) or an
    open interval `(low, high)`. `scale` is a guess at each standard error; good guesses save most of the
    iterations. With `starts` above 1 the further starts are scattered around the first using `key`. The
    search stops when the log-likelihood gains less than `tolerance`. The result can be differentiated with
    respect to whatever `log_likelihood` closes over.
    """
    if starts < 1 or (starts > 1 and key is None):
        raise ValueError(f"starts must be 1, or more than 1 with a key; got starts={starts}.")
    # The maximum does not depend on where the search began.
    space = lax.stop_gradient(ParameterSpace(start, constraints or {}, scale or {}))
    origin = jnp.zeros_like(space.origin)
    traced = jax.make_jaxpr(lambda position: -log_likelihood(space.params(position)).astype(origin.dtype))(
        origin
    )

    @jax.jit
    @jax.value_and_grad
    def objective(position: Array, closure: list[Array]) -> Array:
        return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, closure))(position)[0]

    origins = origin[None]
    if key is not None and starts > 1:
        scattered = _START_SPREAD * jax.random.normal(key, (starts - 1, len(origin)), origin.dtype)
        origins = jnp.concatenate([origins, scattered])
    closure = list(traced.consts)
    position, value, converged, evaluations = _solve(objective, max_evaluations, tolerance, origins, closure)

    status = jnp.where(jnp.isfinite(value), int(Status.NOT_CONVERGED), int(Status.NUMERICAL_FAILURE))
    status = jnp.where(converged > 0, int(Status.OK), status).astype(jnp.int32)
    curvature = errors = None
    if standard_errors:
        curvature = _differenced_curvature(lambda point: objective(point, closure)[1], position)
        cov = psd_inverse(positive_definite(curvature, _FLAT))
        errors = jax.tree.map(
            lambda jacobian: safe_sqrt(((jacobian @ cov) * jacobian).sum(axis=-1)),
            jax.jacfwd(space.params)(position),
        )
    evaluations = evaluations.astype(jnp.int32)
    return Optimum(space.params(position), errors, -value, status, evaluations, space, position, curvature)


def _differenced_curvature(gradient: Callable[[Array], Array], position: Array) -> Float[Array, "n n"]:
    """The Hessian from central differences of the gradient, which compiles in a fraction of the time."""
    step = 1e-3 if position.dtype == jnp.float64 else 0.1
    moves = step * jnp.eye(len(position), dtype=position.dtype)
    up, down = jnp.split(lax.map(gradient, position + jnp.concatenate([moves, -moves])), 2)
    return symmetric(up - down) / (2 * step)


def positive_definite(curvature: Float[Array, "n n"], floor: ArrayLike) -> Float[Array, "n n"]:
    """Raise eigenvalues to `floor`. The correction is held constant: eigenvectors lack stable gradients."""
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(jnp.nan_to_num(curvature)))
    return curvature + (vectors * jnp.maximum(floor - values, 0)) @ vectors.T


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solve(
    objective: Callable[..., tuple[Array, Array]],
    max_evaluations: int,
    tolerance: float,
    origins: Float[Array, "start n"],
    closure: list[Array],
) -> tuple[Array, ...]:
    def search(origin: Array) -> tuple[Array, ...]:
        found = lbfgs.minimize(lambda point: objective(point, closure), origin, max_evaluations, tolerance)
        return found.position, found.value, found.converged, found.evaluations

    positions, values, converged, evaluations = lax.map(search, origins)
    eligible = jnp.where(converged.any(), converged, jnp.isfinite(values))
    best = jnp.argmin(jnp.where(eligible, values, jnp.inf))
    return (
        positions[best],
        values[best],
        *(x.astype(values.dtype) for x in (converged[best], evaluations.sum())),
    )


@_solve.defjvp
@precise
def _solve_jvp(
    objective: Callable[..., tuple[Array, Array]],
    max_evaluations: int,
    tolerance: float,
    primals: tuple[Array, list[Array]],
    tangents: tuple[Array, list[Array]],
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    origins, closure = primals
    solution = _solve(objective, max_evaluations, tolerance, origins, closure)
    position, value = solution[:2]
    curvature = _differenced_curvature(lambda point: objective(point, closure)[1], position)
    value_change, gradient_change = jax.jvp(partial(objective, position), (closure,), (tangents[1],))[1]
    move = -psd_inverse(positive_definite(curvature, _FLAT)) @ gradient_change
    return solution, (move, value_change, jnp.zeros_like(value), jnp.zeros_like(value))
