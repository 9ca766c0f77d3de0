"""Structural components of one time series. Add them with `+`, then call `state_space`.

Standard deviations default to one, so a caller that scales the noise itself can read the structure alone.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace.model import StateSpace


class Component(eqx.Module):
    """States that add `loadings[t] @ x[t]` to a series, with `x[t + 1] = transition[t] @ x[t] + noise`.

    Arrays have a time axis only if they vary.

    Attributes:
        transition, loadings: As in that equation.
        state_var: The variances of the independent noises.
        noisy: Flags the states that have one.
        parts: The name and the number of states of each block of a sum.

    Example:
        >>> (jc.kernels.components.level() + jc.kernels.components.dummy_seasons(7)).parts
        (('level', 1), ('seasons', 6))
    """

    transition: Float[Array, "*time state state"]
    loadings: Float[Array, "*time state"]
    state_var: Float[Array, "*time state"]
    noisy: tuple[bool, ...] = eqx.field(static=True)
    parts: tuple[tuple[str, int], ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.noisy)

    def _varying(self) -> list[Array]:
        return [
            x for x, rank in ((self.transition, 2), (self.loadings, 1), (self.state_var, 1)) if x.ndim > rank
        ]

    @loops.on_any_mesh
    def __add__(self, other: "Component") -> "Component":
        if repeated := dict(self.parts).keys() & dict(other.parts).keys():
            raise ValueError(f"Two components are named {min(repeated)!r}. Give one of them another name.")

        def widen(block: Array, before: int, after: int) -> Array:
            return jnp.pad(block, [(0, 0)] * (block.ndim - 1) + [(before, after)])

        spans = {len(x) for part in (self, other) for x in part._varying()}
        if len(spans) > 1:
            raise ValueError(f"The components cover different numbers of times: {sorted(spans)}.")
        rows = widen(self.transition, 0, other.size), widen(other.transition, self.size, 0)
        return Component(
            _join(*rows, axis=-2),
            _join(self.loadings, other.loadings, axis=-1),
            _join(self.state_var, other.state_var, axis=-1),
            self.noisy + other.noisy,
            self.parts + other.parts,
        )

    def state_space(
        self,
        observation_sd: ArrayLike,
        *,
        initial_mean: ArrayLike = 0.0,
        initial_sd: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> StateSpace:
        """The model of a series that is these components, a known offset, and noise.

        Args:
            observation_sd: Of that noise.
            initial_mean, initial_sd: The first states are independent normals or, with no `initial_sd`,
                diffuse.
            offset: One value, or one for each time.

        Returns:
            The model.

        Example:
            >>> jc.kernels.components.level(0.5).state_space(1.0).diffuse
            (True,)
        """
        ones = jnp.ones(self.size, self.state_var.dtype)
        return StateSpace(
            transition=self.transition,
            design=self.loadings[..., None, :],
            state_var=self.state_var,
            observation_var=jnp.square(observation_sd)[..., None],
            observation_offset=None if offset is None else jnp.asarray(offset)[..., None],
            initial_mean=ones * initial_mean,
            initial_cov=None if initial_sd is None else jnp.diag(ones * jnp.square(initial_sd)),
            diffuse=initial_sd is None,
        )

    def contributions(
        self, states: Float[Array, "*draw time state"]
    ) -> dict[str, Float[Array, "*draw time"]]:
        """What each named part adds to the series.

        Args:
            states: Of shape (..., time, state), such as a smoother's means.

        Returns:
            A series for each part's name.

        Example:
            >>> jc.kernels.components.level().contributions(jnp.ones((3, 1)))["level"].tolist()
            [1.0, 1.0, 1.0]
        """
        weighted, start, shares = states * self.loadings, 0, {}
        for name, size in self.parts:
            shares[name] = weighted[..., start : start + size].sum(axis=-1)
            start += size
        return shares


def _join(first: Array, second: Array, axis: int) -> Array:
    """Concatenate along a state axis, giving both a time axis if either has one."""
    span = first.shape[:axis] or second.shape[:axis]
    return jnp.concatenate([jnp.broadcast_to(x, span + x.shape[axis:]) for x in (first, second)], axis)


def _component(
    name: str, transition: Array, loadings: Array, sd: Array, noisy: tuple[bool, ...]
) -> Component:
    # The type follows the standard deviations, so constants cannot widen a float32 model.
    dtype = jnp.result_type(float, sd)
    state_var = jnp.where(jnp.array(noisy, bool), jnp.square(sd), 0)
    transition, loadings, state_var = (x.astype(dtype) for x in (transition, loadings, state_var))
    return Component(transition, loadings, state_var, noisy, ((name, len(noisy)),))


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
    return _component(name, jnp.ones((1, 1)), jnp.ones(1), jnp.asarray(sd), (True,))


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
    sd = jnp.stack([jnp.asarray(level_sd), jnp.asarray(slope_sd)])
    return _component(name, jnp.array([[1, 1], [0, 1]]), jnp.array([1, 0]), sd, (True, True))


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
    sd = jnp.stack([jnp.asarray(level_sd), jnp.asarray(slope_sd), jnp.zeros_like(slope_sd)])
    transition = jnp.array([[1, 1, 0], [0, persistence, 1 - jnp.asarray(persistence)], [0, 0, 1]])
    return _component(name, transition, jnp.array([1, 0, 0]), sd, (True, True, False))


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
    size = seasons - 1
    transition, sd = jnp.eye(size, k=-1).at[0].set(-1), jnp.asarray(sd)
    if duration > 1:
        if times is None:
            raise ValueError("A duration above 1 needs times, the length of the series.")
        ends = (jnp.arange(times) % duration == duration - 1)[:, None]
        transition, sd = jnp.where(ends[..., None], transition, jnp.eye(size)), jnp.where(ends, sd, 0)
    return _component(name, transition, jnp.eye(size)[0], sd, (True,) + (False,) * (size - 1))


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
    rows = [[0.0] * (2 * harmonics) for _ in range(2 * harmonics)]
    for j in range(0, 2 * harmonics, 2):
        angle = math.pi * (j + 2) / period
        rows[j][j : j + 2] = math.cos(angle), math.sin(angle)
        rows[j + 1][j : j + 2] = -math.sin(angle), math.cos(angle)
    transition, loadings = jnp.array(rows)[:size, :size], jnp.arange(size) % 2 == 0
    return _component(name or f"cycle_{period:g}", transition, loadings, jnp.asarray(sd), (True,) * size)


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
    return _regression(regressors, 0.0, False, name)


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
    return _regression(regressors, sd, True, name)


@loops.on_any_mesh
def _regression(regressors: ArrayLike, sd: ArrayLike, noisy: bool, name: str) -> Component:
    regressors = jnp.asarray(regressors)
    if regressors.ndim != 2:
        raise ValueError(f"regressors must have shape (time, regressor), got {regressors.shape}.")
    size = regressors.shape[1]
    sd = jnp.asarray(sd, jnp.result_type(float, regressors, sd))
    return _component(name, jnp.eye(size), regressors, sd, (noisy,) * size)
