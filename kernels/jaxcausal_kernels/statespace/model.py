"""The linear Gaussian state-space model."""

import copy
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels.statespace.transitions import Layout

# Axes of each field when it is constant. One more, leading, axis is time.
_AXES = {
    "transition": ("state", "state"),
    "design": ("series", "state"),
    "state_cov": ("state", "state"),
    "observation_var": ("series",),
    "observation_cov": ("series", "series"),
    "state_offset": ("state",),
    "observation_offset": ("series",),
}


class StateSpace(eqx.Module):
    """A linear Gaussian state-space model.

        y[t]     = design[t] @ x[t] + observation_offset[t] + observation noise
        x[t + 1] = transition[t] @ x[t] + state_offset[t] + state noise
        x[0]     ~ Normal(initial_mean, initial_cov)

    An argument other than the initial ones varies over time if it has one more, leading, axis. Zero and
    singular noise are allowed.

    Args:
        transition, design: Of shapes (state, state) and (series, state).
        state_var, state_cov: The state noise, either as variances or as a covariance.
        observation_var, observation_cov: The observation noise, likewise.
        state_offset, observation_offset: Zero by default.
        initial_mean, initial_cov: Of the first state.
        diffuse: Give an exactly flat prior to all states (`True`), or to those flagged in a sequence.

    Example:
        >>> walk = jc.kernels.StateSpace(
        ...     transition=[[1.0]], design=[[1.0]], state_var=[0.25], observation_var=[1.0], diffuse=True
        ... )
        >>> walk.state_cov.tolist()
        [[0.25]]
    """

    transition: Float[Array, "*time state state"]
    design: Float[Array, "*time series state"]
    state_cov: Float[Array, "*time state state"]
    observation_var: Float[Array, "*time series"] | None
    observation_cov: Float[Array, "*time series series"] | None
    state_offset: Float[Array, "*time state"]
    observation_offset: Float[Array, "*time series"]
    initial_mean: Float[Array, " state"]
    initial_cov: Float[Array, "state state"]
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    _layout: Layout | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        *,
        transition: ArrayLike,
        design: ArrayLike,
        state_var: ArrayLike | None = None,
        state_cov: ArrayLike | None = None,
        observation_var: ArrayLike | None = None,
        observation_cov: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | None = None,
        diffuse: bool | Sequence[bool] = False,
    ):
        if (state_var is None) == (state_cov is None):
            raise ValueError("Give exactly one of state_var and state_cov.")
        if (observation_var is None) == (observation_cov is None):
            raise ValueError("Give exactly one of observation_var and observation_cov.")
        given = {
            "transition": transition,
            "design": design,
            "state_var": state_var,
            "state_cov": state_cov,
            "observation_var": observation_var,
            "observation_cov": observation_cov,
            "state_offset": state_offset,
            "observation_offset": observation_offset,
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
        }
        arrays = {name: jnp.asarray(value) for name, value in given.items() if value is not None}
        dtype = jnp.result_type(float, *arrays.values())
        arrays = {name: value.astype(dtype) for name, value in arrays.items()}
        series, states = _check_shapes(arrays)

        self.diffuse = (diffuse,) * states if isinstance(diffuse, bool) else tuple(map(bool, diffuse))
        if len(self.diffuse) != states:
            raise ValueError(f"diffuse needs one flag for each of {states} states, got {len(self.diffuse)}.")
        if initial_cov is None and not all(self.diffuse):
            raise ValueError("Give initial_cov, or diffuse=True for a flat prior on the first state.")
        if state_var is not None:
            arrays["state_cov"] = arrays["state_var"][..., None] * jnp.eye(states, dtype=dtype)
        self.transition, self.design = arrays["transition"], arrays["design"]
        self._layout = None
        self.state_cov = arrays["state_cov"]
        self.observation_var = arrays.get("observation_var")
        self.observation_cov = arrays.get("observation_cov")
        self.state_offset = arrays.get("state_offset", jnp.zeros(states, dtype))
        self.observation_offset = arrays.get("observation_offset", jnp.zeros(series, dtype))
        self.initial_mean = arrays.get("initial_mean", jnp.zeros(states, dtype))
        self.initial_cov = arrays.get("initial_cov", jnp.zeros((states, states), dtype))


def _check_shapes(arrays: dict[str, Array]) -> tuple[int, int]:
    if arrays["design"].ndim not in (2, 3):
        raise ValueError(
            f"design must have shape (series, state) or (time, series, state), got {arrays['design'].shape}."
        )
    series, states = arrays["design"].shape[-2:]
    axes = _AXES | {"state_var": ("state",), "initial_mean": ("state",), "initial_cov": ("state", "state")}
    for name, value in arrays.items():
        expected = tuple(states if axis == "state" else series for axis in axes[name])
        may_vary = not name.startswith("initial")
        if value.shape != expected and not (may_vary and value.shape[1:] == expected):
            raise ValueError(
                f"{name} must have shape {expected}{', or that after a time axis' if may_vary else ''}, "
                f"to match a design with {series} series and {states} states; got {value.shape}."
            )
    return series, states


def fields_by_time(model: StateSpace, times: int) -> dict[str, Array]:
    """The fields that may vary, with a time axis of length 1 if they do not. The others must span `times`."""
    fields = {name: value for name in _AXES if (value := getattr(model, name)) is not None}
    for name, value in fields.items():
        if value.ndim > len(_AXES[name]) and len(value) != times:
            raise ValueError(f"{name} covers {len(value)} times, but {times} are needed.")
    return {name: value if value.ndim > len(_AXES[name]) else value[None] for name, value in fields.items()}


def at_times(model: StateSpace, times: slice) -> StateSpace:
    """The model over some of its times, with the same start."""
    fields = {name: value for name in _AXES if (value := getattr(model, name)) is not None}
    return _with(model, **{name: x[times] for name, x in fields.items() if x.ndim > len(_AXES[name])})


def starting_from(model: StateSpace, mean: Array, cov: Array) -> StateSpace:
    return _with(model, initial_mean=mean, initial_cov=cov, diffuse=(False,) * len(mean))


def with_noise(model: StateSpace, variance: Float[Array, "*time series"]) -> StateSpace:
    return _with(model, observation_var=variance, observation_cov=None)


def from_time(model: StateSpace, first: Array) -> StateSpace:
    """The model from a traced time on. Its earlier times follow its last."""
    fields = {name: value for name in _AXES if (value := getattr(model, name)) is not None}
    varying = {name: x for name, x in fields.items() if x.ndim > len(_AXES[name])}
    return _with(model, **{name: jnp.roll(x, -first, axis=0) for name, x in varying.items()})


def with_diffuse(model: StateSpace, diffuse: tuple[bool, ...]) -> StateSpace:
    return _with(model, diffuse=diffuse)


def structured_arrays(model: StateSpace) -> tuple[Array, ...]:
    """Those that a layout speaks of."""
    return model.transition, model.design, model.state_cov, model.state_offset


def with_layout(model: StateSpace, layout: Layout | None) -> StateSpace:
    return _with(model, _layout=layout)


def _with(model: StateSpace, **fields: Any) -> StateSpace:
    changed = copy.copy(model)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
