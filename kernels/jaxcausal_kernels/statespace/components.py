"""Structural components of one time series. Add them with `+`, then call `state_space`.

Standard deviations default to one, so a caller that scales the noise itself can read the structure alone.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace.component import Component, Term
from jaxcausal_kernels.statespace.seasons import rotations
from jaxcausal_kernels.statespace.stationary import stationary_cov, stationary_var
from jaxcausal_kernels.statespace.transitions import Block, Layout

__all__ = [
    "Component",
    "arma",
    "autoregressive",
    "cycle",
    "damped_trend",
    "dummy_seasons",
    "dynamic_regression",
    "level",
    "local_linear_trend",
    "static_regression",
    "stationary_slope_trend",
    "trigonometric_seasons",
]


def _term(
    make: Callable[..., Component],
    name: str,
    params: dict[str, Any],
    slope: tuple[int, ...] = (),
    **options: Any,
) -> Term:
    """The type follows the parameters, so constants cannot widen a float32 model."""
    by_time = {"regressors": jnp.asarray(options.pop("regressors"))} if "regressors" in options else {}
    params = {argument: jnp.asarray(value) for argument, value in params.items()}
    dtype = jnp.result_type(float, *params.values(), *by_time.values())
    params, by_time = jax.tree.map(lambda value: value.astype(dtype), (params, by_time))
    return Term(params, by_time, make, tuple(options.items()), name, slope)


def _component(
    term: Term,
    blocks: list[Block],
    transition: Any,
    loadings: Any,
    sd: Any,
    noisy: tuple[bool, ...],
    start_cov: Array | None = None,
    stationary: tuple[bool, ...] = (),
) -> Component:
    dtype = jnp.result_type(*jax.tree.leaves(term))
    state_var = jnp.where(jnp.array(noisy, bool), jnp.square(jnp.asarray(sd)), 0)
    transition, loadings, state_var = (
        jnp.asarray(x).astype(dtype) for x in (transition, loadings, state_var)
    )
    layout = Layout(tuple(block for block in blocks if block.size)).of((transition, loadings, state_var))
    parts, stationary = ((term.name, len(noisy)),), stationary or (start_cov is not None,) * len(noisy)
    return Component(transition, loadings, state_var, noisy, parts, start_cov, stationary, layout, (term,))


def level(sd: ArrayLike = 1.0, *, name: str = "level") -> Component:
    """A random walk.

    Args:
        sd: Of its steps.
        name: The part's name in `contributions`.

    Returns:
        The component.

    Example:
        >>> jc.kernels.components.level(0.5).state_var.tolist()
        [0.25]
    """
    return _component(_term(level, name, {"sd": sd}), [Block("identity", 1)], [[1]], [1], sd, (True,))


@loops.on_any_mesh
def local_linear_trend(
    level_sd: ArrayLike = 1.0, slope_sd: ArrayLike = 1.0, *, name: str = "trend"
) -> Component:
    """A level whose slope is a random walk too.

    Args:
        level_sd, slope_sd: Of their steps.
        name: The part's name in `contributions`.

    Returns:
        The component. Its states are the level and the slope.

    Example:
        >>> jc.kernels.components.local_linear_trend(0.5, 0.1).transition.tolist()
        [[1.0, 1.0], [0.0, 1.0]]
    """
    term = _term(local_linear_trend, name, {"level_sd": level_sd, "slope_sd": slope_sd}, slope=(1,))
    return _component(term, [Block("pairs", 2)], [[1, 1], [0, 1]], [1, 0], [level_sd, slope_sd], (True, True))


@loops.on_any_mesh
def damped_trend(
    level_sd: ArrayLike = 1.0, slope_sd: ArrayLike = 1.0, *, damping: ArrayLike = 0.9, name: str = "trend"
) -> Component:
    """A level whose slope dies away, so that its forecasts flatten.

    Args:
        level_sd, slope_sd: Of their shocks.
        damping: The share of the slope that lasts a step, below 1.
        name: The part's name in `contributions`.

    Returns:
        The component. Its states are the level and the slope, which is stationary.

    Example:
        >>> jc.kernels.components.damped_trend(damping=0.5).state_space(1.0).diffuse
        (True, False)
    """
    term = _term(
        damped_trend, name, {"level_sd": level_sd, "slope_sd": slope_sd, "damping": damping}, slope=(1,)
    )
    start = jnp.diag(jnp.stack([0, stationary_var(term.params["damping"], term.params["slope_sd"] ** 2)]))
    blocks, transition = [Block("pairs", 2, has_parameters=True)], [[1, 1], [0, damping]]
    return _component(
        term, blocks, transition, [1, 0], [level_sd, slope_sd], (True, True), start, (False, True)
    )


@loops.on_any_mesh
def stationary_slope_trend(
    level_sd: ArrayLike = 1.0, slope_sd: ArrayLike = 1.0, *, persistence: ArrayLike, name: str = "trend"
) -> Component:
    """A level whose slope is an AR(1) process about a long-run slope.

    Args:
        level_sd, slope_sd: Of their shocks.
        persistence: The autoregression's coefficient.
        name: The part's name in `contributions`.

    Returns:
        The component. Its states are the level, the slope and the long-run slope, which is constant.

    Example:
        >>> jc.kernels.components.stationary_slope_trend(persistence=0.8).noisy
        (True, True, False)
    """
    params = {"level_sd": level_sd, "slope_sd": slope_sd, "persistence": persistence}
    transition = [[1, 1, 0], [0, persistence, 1 - jnp.asarray(persistence)], [0, 0, 1]]
    term, blocks = (
        _term(reverting_trend, name, params, slope=(1, 2)),
        [Block("dense", 3, has_parameters=True)],
    )
    return _component(term, blocks, transition, [1, 0, 0], [level_sd, slope_sd, 0], (True, True, False))


def reverting_trend(*, name: str, **params: Array) -> Component:
    """`stationary_slope_trend` for a fit, with the slope's stationary deviation as its second state.

    With a diffuse slope as well, the likelihood would grow without bound as the persistence nears one.
    """
    persistence, sd = params["persistence"], [params["level_sd"], params["slope_sd"], 0]
    start = jnp.diag(jnp.stack([0, stationary_var(persistence, params["slope_sd"] ** 2), 0]))
    term, blocks = (
        _term(reverting_trend, name, params, slope=(1, 2)),
        [Block("dense", 3, has_parameters=True)],
    )
    transition = [[1, 1, 1], [0, persistence, 0], [0, 0, 1]]
    return _component(
        term, blocks, transition, [1, 0, 0], sd, (True, True, False), start, (False, True, False)
    )


def trend_from_rest(level_sd: ArrayLike, slope_sd: ArrayLike, *, name: str) -> Component:
    """`local_linear_trend` with a first slope of zero."""
    term = _term(trend_from_rest, name, {"level_sd": level_sd, "slope_sd": slope_sd})
    start, sd = jnp.zeros((2, 2), term.params["level_sd"].dtype), [level_sd, slope_sd]
    return _component(
        term, [Block("pairs", 2)], [[1, 1], [0, 1]], [1, 0], sd, (True, True), start, (False, True)
    )


@loops.on_any_mesh
def dummy_seasons(
    seasons: int, sd: ArrayLike = 1.0, *, duration: int = 1, times: int | None = None, name: str = "seasons"
) -> Component:
    """Seasonal effects whose sum over a cycle is noise.

    Args:
        seasons: How many there are in a cycle.
        sd: Of that noise.
        duration: How many steps each season lasts, the first from time 0.
        times: The series' length, which a duration above 1 needs.
        name: The part's name in `contributions`.

    Returns:
        The component. Its states are the latest effects.

    Example:
        >>> jc.kernels.components.dummy_seasons(7, 0.1).size
        6
    """
    if seasons < 2 or duration < 1:
        raise ValueError(f"seasons must be at least 2 and duration at least 1, got {seasons} and {duration}.")
    size, term = (
        seasons - 1,
        _term(dummy_seasons, name, {"sd": sd}, seasons=seasons, duration=duration, times=times),
    )
    transition, sd = jnp.eye(size, k=-1).at[0].set(-1), jnp.asarray(sd)
    if duration > 1:
        if times is None:
            raise ValueError("A duration above 1 needs times, the length of the series.")
        ends = (jnp.arange(times) % duration == duration - 1)[:, None]
        transition, sd = jnp.where(ends[..., None], transition, jnp.eye(size)), jnp.where(ends, sd, 0)
    blocks = [
        Block("pausing" if duration > 1 and size > 1 else "companion", size, period=seasons * (duration == 1))
    ]
    return _component(term, blocks, transition, jnp.eye(size)[0], sd, (True,) + (False,) * (size - 1))


@loops.on_any_mesh
def trigonometric_seasons(
    period: float, harmonics: int, sd: ArrayLike = 1.0, *, name: str | None = None
) -> Component:
    """The first waves of a cycle of any length, with drifting amplitudes.

    Args:
        period: Such as 365.25.
        harmonics: How many waves.
        sd: Of the amplitudes' steps.
        name: The part's name in `contributions`; by default like "cycle_365.25".

    Returns:
        The component. Each wave has two states, but one of period 2 has one.

    Example:
        >>> jc.kernels.components.trigonometric_seasons(365.25, 3).parts
        (('cycle_365.25', 6),)
    """
    if not 1 <= harmonics <= period / 2:
        raise ValueError(f"harmonics must lie between 1 and half the period {period}, got {harmonics}.")
    size = 2 * harmonics - (2 * harmonics == period)
    transition = block_diag(*jnp.array(rotations(period, harmonics)))[:size, :size]
    loadings = jnp.arange(size) % 2 == 0
    term = _term(
        trigonometric_seasons, name or f"cycle_{period:g}", {"sd": sd}, period=period, harmonics=harmonics
    )
    blocks = [
        Block("pairs", size - size % 2, period=0 if jnp.ndim(sd) else period),
        Block("diagonal", size % 2),
    ]
    return _component(term, blocks, transition, loadings, sd, (True,) * size)


@loops.on_any_mesh
def cycle(
    period: ArrayLike, damping: ArrayLike = 0.9, sd: ArrayLike = 1.0, *, name: str = "cycle"
) -> Component:
    """A damped stochastic cycle (Harvey 1989), such as a business cycle.

    Args:
        period: In steps, above 2.
        damping: The share of the amplitude that lasts a step. Below 1 the cycle is stationary. With the plain
            number 1 it is undamped and starts diffuse, and a fit leaves the damping alone.
        sd: Of its shocks.
        name: The part's name in `contributions`.

    Returns:
        The component. It has two states.

    Example:
        >>> round(float(jc.kernels.components.cycle(12.0, 0.6).state_space(1.0).initial_cov[0, 0]), 4)
        1.5625
    """
    if not loops.has_tracer(period, damping) and not (float(period) > 2 and 0 <= float(damping) <= 1):  # type: ignore[arg-type]
        raise ValueError(f"period must be above 2 and damping between 0 and 1, got {period} and {damping}.")
    if isinstance(damping, int | float) and damping == 1:
        term, start = _term(cycle, name, {"period": period, "sd": sd}, damping=1), None
    else:
        term = _term(cycle, name, {"period": period, "damping": damping, "sd": sd})
        start = jnp.diag(jnp.full(2, stationary_var(term.params["damping"], term.params["sd"] ** 2)))
    cos, sin = (wave(2 * math.pi / term.params["period"]) * damping for wave in (jnp.cos, jnp.sin))
    blocks = [Block("pairs", 2, has_parameters=True)]
    return _component(term, blocks, [[cos, sin], [-sin, cos]], [1, 0], sd, (True, True), start)


@loops.on_any_mesh
def autoregressive(coefficients: ArrayLike, sd: ArrayLike = 1.0, *, name: str = "ar") -> Component:
    """A stationary autoregression. Coefficients that are not stationary give a likelihood of zero.

    Args:
        coefficients: One for each lag.
        sd: Of its shocks.
        name: The part's name in `contributions`.

    Returns:
        The component. Its states are the latest values.

    Example:
        >>> jc.kernels.components.autoregressive([0.5, 0.25]).transition.tolist()
        [[0.5, 0.25], [1.0, 0.0]]
    """
    term = _term(autoregressive, name, {"coefficients": _lags("coefficients", coefficients), "sd": sd})
    return _arma(term, term.params["coefficients"], term.params["coefficients"][:0])


@loops.on_any_mesh
def arma(ar: ArrayLike, ma: ArrayLike, sd: ArrayLike = 1.0, *, name: str = "arma") -> Component:
    """A stationary process x[t] = ar[0] x[t - 1] + ... + e[t] + ma[0] e[t - 1] + ...

    Args:
        ar, ma: A coefficient for each lag. Either may be empty.
        sd: Of the shocks e.
        name: The part's name in `contributions`.

    Returns:
        The component. Its states are the latest values of the autoregression, which `ma` averages.

    Example:
        >>> jc.kernels.components.arma([0.5], [0.25]).loadings.tolist()
        [1.0, 0.25]
    """
    term = _term(arma, name, {"ar": _lags("ar", ar), "ma": _lags("ma", ma), "sd": sd})
    return _arma(term, term.params["ar"], term.params["ma"])


def _lags(name: str, coefficients: ArrayLike) -> Array:
    values = jnp.atleast_1d(jnp.asarray(coefficients))
    if values.ndim != 1:
        raise ValueError(f"{name} must be a list with a number for each lag, got shape {values.shape}.")
    return values if len(values) else values.astype(bool)  # An empty list must not set the type.


def _arma(term: Term, ar: Float[Array, " p"], ma: Float[Array, " q"]) -> Component:
    size, sd = max(len(ar), len(ma) + 1), term.params["sd"]
    transition = jnp.concatenate(
        [jnp.pad(ar, (0, size - len(ar)))[None], jnp.eye(size - 1, size, dtype=ar.dtype)]
    )
    loadings = jnp.concatenate([jnp.ones(1, ma.dtype), jnp.pad(ma, (0, size - 1 - len(ma)))])
    start = stationary_cov(transition, jnp.pad(sd.reshape(1, 1) ** 2, (0, size - 1)))
    blocks, noisy = [Block("companion", size, has_parameters=len(ar) > 0)], (True,) + (False,) * (size - 1)
    return _component(term, blocks, transition, loadings, sd, noisy, start)


@loops.on_any_mesh
def static_regression(
    regressors: Float[ArrayLike, "time regressor"], *, name: str = "regression"
) -> Component:
    """Constant coefficients, as states.

    Args:
        regressors: Of shape (time, regressor).
        name: The part's name in `contributions`.

    Returns:
        The component.

    Example:
        >>> jc.kernels.components.static_regression(jnp.ones((100, 2))).noisy
        (False, False)
    """
    return _regression(_term(static_regression, name, {}, regressors=regressors))


@loops.on_any_mesh
def dynamic_regression(
    regressors: Float[ArrayLike, "time regressor"], sd: ArrayLike = 1.0, *, name: str = "regression"
) -> Component:
    """Coefficients that are random walks.

    Args:
        regressors: Of shape (time, regressor).
        sd: Of their steps: one for all, or one for each.
        name: The part's name in `contributions`.

    Returns:
        The component.

    Example:
        >>> jc.kernels.components.dynamic_regression(jnp.ones((100, 2)), 0.5).state_var.tolist()
        [0.25, 0.25]
    """
    return _regression(_term(dynamic_regression, name, {"sd": sd}, regressors=regressors))


def _regression(term: Term) -> Component:
    regressors = term.by_time["regressors"]
    if regressors.ndim != 2:
        raise ValueError(f"regressors must have shape (time, regressor), got {regressors.shape}.")
    size, sd = regressors.shape[1], term.params.get("sd", 0)
    return _component(
        term, [Block("identity", size)], jnp.eye(size), regressors, sd, ("sd" in term.params,) * size
    )
