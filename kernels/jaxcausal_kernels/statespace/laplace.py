"""The likelihood of observations from a family (Durbin and Koopman 2012, sections 10.6 and 11.6)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxcausal_kernels.derivatives import jvp_of_moving, only_moving
from jaxcausal_kernels.statespace.entry import entry
from jaxcausal_kernels.statespace.families import Family, FamilyLike, as_family, size_of
from jaxcausal_kernels.statespace.mode import Latent, Observed, Signal, find_mode, tracking
from jaxcausal_kernels.statespace.model import StateSpace, fields_by_time, with_layout, with_noise
from jaxcausal_kernels.statespace.sampling import smoothed_draws
from jaxcausal_kernels.statespace.seasons import as_regression
from jaxcausal_kernels.statespace.steps import check_observations, prepare
from jaxcausal_kernels.statespace.validity import if_valid


class Approximation(eqx.Module):
    """The result of `laplace_approximation`.

    Attributes:
        log_likelihood: With `draws`, it includes the correction.
        model, observations: The Gaussian model that has the same mode and curvature, and its data. Smooth,
            sample or forecast these for the states.
        effective_draws: Of the importance sampler, if there is one. Distrust a small share of `draws`.

    Example:
        >>> found = jc.kernels.laplace_approximation(model, y, jc.kernels.StudentT())
        >>> jc.kernels.kalman_smoother(found.model, found.observations).mean.shape
        (100, 1)
    """

    log_likelihood: Float[Array, ""]
    model: StateSpace
    observations: Signal
    effective_draws: Float[Array, ""] | None


def latent_of(model: StateSpace, observed: Observed) -> Latent:
    offset = fields_by_time(model, len(observed.y))["observation_offset"]
    weight, blank = observed.typical_weight(), jnp.where(observed.seen, 0 * observed.offset, jnp.nan)
    problem = prepare(with_noise(model, jnp.ones_like(offset[0]) / weight), blank)
    floor = float(jnp.finfo(weight.dtype).eps) ** 0.5 * weight
    return Latent(as_regression(problem), observed._replace(offset=observed.offset + offset), floor)


def laplace_parts(latent: Latent, signal: Signal) -> tuple[Array, Array]:
    """The pseudo-observations' `likelihood_parts`, with the family's density in place of theirs."""
    slope, variance = latent.expansion(signal)
    gaussian = jnp.where(latent.observed.seen, variance * slope**2 + jnp.log(2 * math.pi * variance), 0)
    squares, volume = latent.parts(signal + variance * slope, variance)
    return squares + jnp.sum(latent.observed.log_density(signal) + gaussian / 2), volume


@jax.custom_jvp
def laplace_likelihood(latent: Latent, mode: Signal) -> Float[Array, ""]:
    """`mode` is `find_mode`'s."""
    return jnp.add(*laplace_parts(latent, mode))


def _score(primals: tuple[Latent, Signal], tangents: tuple[PyTree, PyTree]) -> tuple[Array, Array]:
    """The derivative at a fixed signal, plus w' ds for the mode's move, where w is the slope in the signal.

    With pseudo-observations z of covariance S, the mode is z - H u with u = S^-1 (z - m). So w' ds is
    w' dz + a' (dS u + dm - dz), where a = S^-1 H w. The likelihood's squares are quadratic in z, and that
    last term is the slope of their score along H w. Two analytic scores give it.
    """
    latent, mode, change = primals[0], tracking(*primals), tangents[0]
    moved, values, moves = only_moving(lambda x: x, (latent,), (change,))
    value, (scores, slope) = jax.value_and_grad(
        lambda values, signal: jnp.add(*laplace_parts(moved(values), signal)), (0, 1)
    )(values, mode)
    variance = latent.expansion(mode, True)[1]

    def through_mode(latent: Latent) -> Array:
        pseudo = mode + variance * latent.expansion(mode, True)[0]
        shifted = jnp.stack([pseudo + variance * slope, pseudo - variance * slope])
        up, down = jax.vmap(lambda z: latent.parts(z, variance)[0])(shifted)
        return jnp.vdot(slope, pseudo) + (up - down) / 2

    direct = sum((jnp.vdot(scores[i], move) for i, move in moves.items()), jnp.zeros_like(value))
    return value, direct + (jvp_of_moving(through_mode, (latent,), (change,))[1] if moves else 0)


laplace_likelihood.defjvp(_score, symbolic_zeros=True)


def _approximating(model: StateSpace, latent: Latent, mode: Signal) -> tuple[StateSpace, Signal]:
    """The Gaussian model at the mode, and its data."""
    slope, variance = latent.expansion(mode)
    pseudo = mode + latent.observed.offset + variance * slope
    seen = latent.observed.seen
    return with_noise(model, jnp.where(seen, variance, 0)), jnp.where(seen, pseudo, jnp.nan)


def _importance_draws(
    model: StateSpace, latent: Latent, mode: Signal, key: PRNGKeyArray, draws: int
) -> tuple[Float[Array, "draw time state"], Float[Array, " draw"]]:
    """Paths of the approximating model in antithetic pairs, and the logarithms of their weights."""
    mean, deviations = smoothed_draws(*_approximating(model, latent, mode), key, (draws + 1) // 2)
    deviations = jnp.concatenate([deviations, -deviations])[:draws]
    slope, variance = latent.expansion(mode)
    design, kernel = fields_by_time(model, len(mode))["design"], latent.observed.kernel

    def log_weight(deviation: Float[Array, "time state"]) -> Array:
        move = jnp.where(latent.observed.seen, jnp.sum(design * deviation[:, None], axis=-1), 0)
        return jnp.sum(kernel(mode + move) - kernel(mode) - slope * move + move**2 / variance / 2)

    return mean + deviations, jax.vmap(log_weight)(deviations)


def approximate(
    model: StateSpace,
    observed: Observed,
    key: PRNGKeyArray | None = None,
    draws: int = 0,
) -> Approximation:
    latent = latent_of(model, observed)
    found = find_mode(latent)
    value, mode, effective = laplace_likelihood(latent, found), tracking(latent, found), None
    if draws:
        log_weights = _importance_draws(
            model, latent, mode, jax.random.key(0) if key is None else key, draws
        )[1]
        value += jax.nn.logsumexp(log_weights) - math.log(draws)
        effective = 1 / jnp.sum(jax.nn.softmax(lax.stop_gradient(log_weights)) ** 2)
    return Approximation(value, *_approximating(model, latent, mode), effective)


def laplace_approximation(
    model: StateSpace,
    observations: ArrayLike,
    family: FamilyLike,
    *,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
) -> Approximation:
    """Approximate a model whose observations come from a family, at the mode of its signals.

    Args:
        model: Its signal is `design @ x + observation_offset`. The family replaces its observation noise.
        observations: An array (time, series), in which NaN is missing.
        family: Such as `Poisson()`, or a log density `(y, signal)`.
        exposure, trials: One number, or one for each time or observation.
        draws, key: Correct the likelihood by importance sampling from the simulation smoother.

    Returns:
        The likelihood, differentiable through the mode, and the approximating model. The likelihood is minus
        infinity for an observation that the family rules out, and NaN if there is no mode.

    Example:
        >>> found = jc.kernels.laplace_approximation(model, y, jc.kernels.StudentT(30.0), draws=100, key=key)
        >>> bool(found.effective_draws > 50)
        True
    """
    family = as_family(family)
    return checked_approximation(model, observations, family, size_of(family, exposure, trials), key, draws)


def _observed(family: Family, data: Signal, size: ArrayLike | None) -> Observed:
    """`size` may have one value for each time."""
    size = jnp.asarray(1 if size is None else size)
    if size.shape not in ((), data.shape[:1], (len(data), 1), data.shape):
        raise ValueError(f"exposure and trials must match the observations, {data.shape}; got {size.shape}.")
    return Observed.of(family, data, size[:, None] if size.ndim == 1 else size)


@entry("draws")
def checked_approximation(
    model: StateSpace, observations: ArrayLike, family: Family, size: PyTree, key: PyTree, draws: int
) -> Approximation:
    model, data = check_observations(model, observations)
    observed = _observed(family, data, size)
    found = approximate(model, observed, key, draws)
    value = if_valid(with_noise(model, jnp.ones_like(data[0])), data, found.log_likelihood)
    value = jnp.where(observed.is_refused().any(), -jnp.inf, value)
    return Approximation(value, with_layout(found.model, None), found.observations, found.effective_draws)


@entry("draws")
def weighted_paths(
    model: StateSpace, observations: ArrayLike, family: Family, size: PyTree, key: PRNGKeyArray, draws: int
) -> tuple[Float[Array, "draw time state"], Float[Array, " draw"]]:
    model, data = check_observations(model, observations)
    latent = latent_of(model, _observed(family, data, size))
    return _importance_draws(model, latent, tracking(latent, find_mode(latent)), key, draws)
