"""A sum of components as a function of named parameters, and the coordinates in which those are searched."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.inference.parameters import Constraint, Params
from jaxcausal_kernels.statespace.component import Component, Term, build_sum, terms_of
from jaxcausal_kernels.statespace.families import PREFIX, Family
from jaxcausal_kernels.statespace.mode import Observed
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
VARIANCE = Kind("nonnegative", jnp.square, jnp.sqrt)
POSITIVE = Kind("positive")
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
    family: Family | None = None  # It takes the place of the noise.
    size: Float[Array, " #time"] | None = None  # The exposure or the trials. The last holds from then on.
    key: PRNGKeyArray | None = None
    draws: int = eqx.field(static=True, default=0)  # Of the importance sampler.

    @classmethod
    def of(
        cls,
        component: Component,
        fixed: Mapping[str, ArrayLike] | Iterable[str] | str = (),
        family: Family | None = None,
    ) -> "Structural":
        if not isinstance(component, Component):
            raise TypeError(
                f"Give components, such as jc.kernels.components.level(); got {type(component).__name__}."
            )
        terms = terms_of(component)
        named = [(name, *rest) for term in terms for name, rest in term.named().items()]
        values = {name: value for name, argument, value in named if argument in _KINDS and value.size}
        noise = {NOISE: jnp.ones(())} if family is None else family._params()
        if len({*noise, *(name for name, *_ in named)}) < len(noise) + len(named):
            raise ValueError("Two parameters would have one name. Give a component another name.")
        names, values = [fixed] if isinstance(fixed, str) else list(fixed), values | noise
        if unknown := set(names) - set(values):
            raise ValueError(f"fixed names {sorted(unknown)}, but the parameters are {sorted(values)}.")
        if NOISE in names and not isinstance(fixed, Mapping):
            raise ValueError(
                f"No component holds a value of {NOISE}. Give one, as in fixed={{{NOISE!r}: 0.0}}."
            )
        for name, value in fixed.items() if isinstance(fixed, Mapping) else ():
            if jnp.shape(given := jnp.asarray(value)) not in ((), values[name].shape):
                raise ValueError(f"fixed[{name!r}] must have shape {values[name].shape}, got {given.shape}.")
            values[name] = jnp.broadcast_to(given, values[name].shape)
        settings = set() if family is None else set(noise) - {PREFIX + x for x in family.estimated}
        return cls(terms, values, tuple(sorted(set(values) - set(names) - settings)), family)

    def like(self, data: Array) -> "Structural":
        numbers = jax.tree.map(lambda x: jnp.asarray(x, data.dtype), dataclasses.replace(self, key=None))
        return dataclasses.replace(numbers, key=self.key)

    def kinds(self) -> dict[str, Kind]:
        """Of the estimated parameters."""
        arguments = {name: argument for term in self.terms for name, (argument, _) in term.named().items()}
        own = {NOISE: SD, PREFIX + "dispersion": VARIANCE}
        return {x: _KINDS[arguments[x]] if x in arguments else own.get(x, POSITIVE) for x in self.estimated}

    def natural(self, coordinates: Params) -> Params:
        return {name: kind.natural(coordinates[name]) for name, kind in self.kinds().items()}

    def component(self, params: Mapping[str, Array], times: int) -> Component:
        return build_sum(self.terms, self.values | dict(params), times)

    def state_space(self, params: Mapping[str, Array], times: int) -> StateSpace:
        if unknown := set(params) - set(self.values):
            raise ValueError(f"The parameters are {sorted(self.values)}, and not {sorted(unknown)}.")
        return self.component(params, times).state_space(params.get(NOISE, self.values.get(NOISE, 0.0)))

    def sizes(self, times: int) -> Float[Array, " time"]:
        assert self.size is not None
        return jnp.pad(self.size[:times], (0, max(times - len(self.size), 0)), "edge")

    def observed(self, params: Mapping[str, Array], series: Float[Array, " time"]) -> Observed:
        assert self.family is not None
        family = self.family._with_params(self.values | dict(params))
        return Observed.of(family, series[:, None], self.sizes(len(series))[:, None])

    def with_sizes(self, later: Array | None, times: int) -> "Structural":
        """These follow the first `times`."""
        if later is None:
            return self
        old = self.sizes(times)
        return dataclasses.replace(self, size=jnp.append(old, later.astype(old.dtype)))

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
        return dataclasses.replace(self, terms=terms)
