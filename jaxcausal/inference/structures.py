"""A sum of components as a function of named parameters, and the coordinates in which those are searched."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal.inference.parameters import Constraint, Params
from jaxcausal_kernels.statespace.component import Component, Term, build_sum, terms_of
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.structured.arma import from_reflections

NOISE = "observation_sd"


def _to_reflections(polynomial: Float[Array, " lag"]) -> Float[Array, " lag"]:
    """Levinson's recursion backwards, from the coefficients after the constant, held inside (-1, 1)."""
    reflections = []
    while len(polynomial):
        last = jnp.clip(polynomial[-1], -0.95, 0.95)
        polynomial = (polynomial[:-1] - last * polynomial[:-1][::-1]) / (1 - last**2)
        reflections.append(last)
    return jnp.stack(reflections[::-1])


class Kind(NamedTuple):
    """A kind of parameter: the bounds on its coordinate, and the maps from that and to it."""

    constraint: Constraint
    natural: Callable[[Array], Array] = lambda x: x
    coordinate: Callable[[Array], Array] = lambda x: x


SD = Kind("nonnegative")
FREQUENCY = Kind((0.0, math.pi), lambda x: 2 * math.pi / x, lambda x: 2 * math.pi / x)
# Partial autocorrelations keep an autoregression stationary, and a moving average invertible.
PARTIALS = Kind((-1.0, 1.0), lambda x: -from_reflections(-x)[1:], lambda x: -_to_reflections(-x))
_KINDS = {
    "sd": SD,
    "level_sd": SD,
    "slope_sd": SD,
    "damping": Kind((0.0, 1.0)),
    "persistence": Kind((-1.0, 1.0)),
    "period": FREQUENCY,
    "coefficients": PARTIALS,
    "ar": PARTIALS,
    "ma": Kind((-1.0, 1.0), lambda x: from_reflections(x)[1:], _to_reflections),
}


class Structural(eqx.Module):
    terms: tuple[Term, ...]
    values: Params  # Of every parameter.
    estimated: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, component: Component, fixed: Mapping[str, ArrayLike] | Iterable[str] | str = ()
    ) -> "Structural":
        if not isinstance(component, Component):
            raise TypeError(
                f"Give components, such as jc.kernels.components.level(); got {type(component).__name__}."
            )
        terms = terms_of(component)
        named = [(name, *rest) for term in terms for name, rest in term.named().items()]
        values = {name: value for name, argument, value in named if argument in _KINDS and value.size}
        if len({NOISE, *(name for name, *_ in named)}) <= len(named):
            raise ValueError("Two parameters would have one name. Give a component another name.")
        names = [fixed] if isinstance(fixed, str) else list(fixed)
        if unknown := set(names) - {NOISE, *values}:
            raise ValueError(
                f"fixed names {sorted(unknown)}, but the parameters are {sorted([NOISE, *values])}."
            )
        if NOISE in names and not isinstance(fixed, Mapping):
            raise ValueError(
                f"No component holds a value of {NOISE}. Give one, as in fixed={{{NOISE!r}: 0.0}}."
            )
        values[NOISE] = jnp.ones(())
        for name, value in fixed.items() if isinstance(fixed, Mapping) else ():
            if jnp.shape(given := jnp.asarray(value)) not in ((), values[name].shape):
                raise ValueError(f"fixed[{name!r}] must have shape {values[name].shape}, got {given.shape}.")
            values[name] = jnp.broadcast_to(given, values[name].shape)
        return cls(terms, values, tuple(sorted(set(values) - set(names))))

    def like(self, data: Array) -> "Structural":
        return jax.tree.map(lambda leaf: leaf.astype(data.dtype), self)

    def kinds(self) -> dict[str, Kind]:
        """Of the estimated parameters."""
        arguments = {name: argument for term in self.terms for name, (argument, _) in term.named().items()}
        return {name: _KINDS[arguments.get(name, "sd")] for name in self.estimated}

    def natural(self, coordinates: Params) -> Params:
        return {name: kind.natural(coordinates[name]) for name, kind in self.kinds().items()}

    def component(self, params: Mapping[str, Array], times: int) -> Component:
        return build_sum(self.terms, self.values | dict(params), times)

    def state_space(self, params: Mapping[str, Array], times: int) -> StateSpace:
        if unknown := set(params) - set(self.values):
            raise ValueError(f"The parameters are {sorted(self.values)}, and not {sorted(unknown)}.")
        return self.component(params, times).state_space(params.get(NOISE, self.values[NOISE]))

    def with_regressors(self, later: ArrayLike | Mapping[str, ArrayLike] | None, times: int) -> "Structural":
        """These rows follow the first `times`. One array will do where there is one regression."""
        if later is None:
            return self
        names = [term.name for term in self.terms if "regressors" in term.by_time]
        rows = later if isinstance(later, Mapping) else dict.fromkeys(names[:1], later)
        if not names or set(rows) != set(names):
            raise ValueError(f"regressors must give the later rows of each regression by name: {names}.")

        def extended(term: Term) -> Term:
            old = term.by_time["regressors"][:times]
            if (new := jnp.asarray(rows[term.name], old.dtype)).shape[1:] != old.shape[1:]:
                raise ValueError(
                    f"regressors of {term.name!r} need shape (time, {old.shape[1]}), got {new.shape}."
                )
            return eqx.tree_at(lambda x: x.by_time["regressors"], term, jnp.concatenate([old, new]))

        terms = tuple(extended(term) if term.name in rows else term for term in self.terms)
        return Structural(terms, self.values, self.estimated)
