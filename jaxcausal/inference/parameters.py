"""Named, constrained parameters as one unconstrained vector."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Constraint = str | tuple[float, float]
Params = dict[str, Array]


def as_floats(values: Any) -> Array:
    """Observations, also from pandas, in the type that their parameters will take."""
    array = jnp.asarray(values.to_numpy(float, na_value=math.nan) if hasattr(values, "iloc") else values)
    return array.astype(jnp.result_type(array, float))


def _constrain(constraint: Constraint, free: Array) -> Array:
    if isinstance(constraint, tuple):
        low, high = constraint
        # The slope of `jax.nn.sigmoid` rounds to zero far out, which would hide the way back.
        return low + (high - low) / (1 + jnp.exp(-free))
    return {"real": lambda x: x, "nonnegative": jnp.abs, "positive": jnp.exp}[constraint](free)


def _unconstrain(constraint: Constraint, value: Array) -> Array:
    if isinstance(constraint, tuple):
        low, high = constraint
        return jnp.log((value - low) / (high - value))
    return jnp.log(value) if constraint == "positive" else value


class ParameterSpace(eqx.Module):
    """The map from a position to named parameters, with the position of the start and a step for each."""

    origin: Float[Array, " n"]
    scale: Float[Array, " n"]
    layout: tuple[tuple[str, tuple[int, ...], Constraint], ...] = eqx.field(static=True)

    def __init__(
        self,
        start: Mapping[str, ArrayLike],
        constraints: Mapping[str, Constraint],
        scales: Mapping[str, ArrayLike],
    ):
        for argument, given in (("constraints", constraints), ("scale", scales)):
            if unknown := set(given) - set(start):
                raise ValueError(f"{argument} names {sorted(unknown)}, but start has only {sorted(start)}.")
        if not start:
            raise ValueError("start must hold at least one parameter.")
        dtype = jnp.result_type(float, *map(jnp.asarray, start.values()))
        layout, origins, steps = [], [], []
        for name in sorted(start):
            value, constraint = jnp.asarray(start[name], dtype), constraints.get(name, "real")
            if not isinstance(constraint, str):
                constraint = (float(constraint[0]), float(constraint[1]))
            elif constraint not in ("real", "nonnegative", "positive"):
                raise ValueError(
                    f"constraints[{name!r}] must be 'real', 'nonnegative', 'positive' or (low, high); "
                    f"got {constraint!r}."
                )
            origin = _unconstrain(constraint, value)
            if name in scales:
                slope = jax.grad(lambda x, kind=constraint: _constrain(kind, x).sum())(origin)
                step = jnp.asarray(scales[name], dtype) / slope
            elif constraint in ("real", "nonnegative"):
                step = jnp.where(value == 0, 1, jnp.abs(value)) / 10
            else:
                step = jnp.full_like(value, 0.2)
            layout.append((name, value.shape, constraint))
            origins.append(origin.ravel())
            steps.append(step.ravel())
        self.layout = tuple(layout)
        self.origin, self.scale = jnp.concatenate(origins), jnp.concatenate(steps)

    def flags(self, *kinds: str) -> Bool[Array, " n"]:
        """Which coordinates have one of these constraints."""
        return jnp.array([kind in kinds for _, shape, kind in self.layout for _ in range(math.prod(shape))])

    def params(self, position: Float[Array, " n"]) -> Params:
        used, params = 0, {}
        for name, shape, constraint in self.layout:
            size = math.prod(shape)
            params[name] = _constrain(constraint, position[used : used + size].reshape(shape))
            used += size
        return params
