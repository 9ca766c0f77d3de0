"""A block of states, or a sum of them, and the recipe from which a fit builds it again."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace.model import StateSpace, structured_arrays, with_layout
from jaxcausal_kernels.statespace.transitions import Block, Layout


class Term(eqx.Module):
    """The call that made one part of a sum: `make(**params, **by_time, **options, name=name)`."""

    params: dict[str, Array]
    by_time: dict[str, Array]
    make: Callable[..., "Component"] = eqx.field(static=True)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    slope: tuple[int, ...] = eqx.field(static=True, default=())  # The states that sum to a trend's slope.
    is_fixed: bool = eqx.field(static=True, default=False)

    def named(self) -> dict[str, tuple[str, Array]]:
        """Each parameter by its name in a fit, with its argument's name and its value."""
        free = {x: value for x, value in self.params.items() if not (self.is_fixed and x.endswith("sd"))}
        return {f"{self.name}_{argument}": (argument, value) for argument, value in free.items()}

    def build(self, params: Mapping[str, Array], times: int) -> "Component":
        """With these parameters in place of its own, over the first `times`."""
        if short := [x for x in self.by_time.values() if len(x) < times]:
            raise ValueError(
                f"The component {self.name!r} covers {len(short[0])} times, but {times} are needed. "
                "Give it regressors for the later times too."
            )
        own = {argument: params[name] for name, (argument, _) in self.named().items() if name in params}
        by_time = {name: value[:times] for name, value in self.by_time.items()}
        options = {name: times if name == "times" else value for name, value in self.options}
        built = self.make(**self.params | own, **by_time, **options, name=self.name)
        return built.fixed() if self.is_fixed else built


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
    _stationary_cov: Float[Array, "state state"] | None = eqx.field(default=None, repr=False)
    _stationary: tuple[bool, ...] = eqx.field(static=True, default=(), repr=False)
    _layout: Layout | None = eqx.field(static=True, default=None, repr=False)
    _terms: tuple[Term, ...] = eqx.field(default=(), repr=False)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.noisy)

    def _varying(self) -> dict[str, Array]:
        ranks = {"transition": 2, "loadings": 1, "state_var": 1}
        return {name: getattr(self, name) for name, rank in ranks.items() if getattr(self, name).ndim > rank}

    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.transition, self.loadings, self.state_var

    def _blocks(self) -> tuple[tuple[Block, ...], bool]:
        """And whether the transition is known to have them."""
        if self._layout is None or sum(block.size for block in self._layout.blocks) != self.size:
            return (Block("dense", self.size, has_parameters=True),), True
        return self._layout.blocks, self._layout.describes(self._arrays())

    def _start(self) -> tuple[tuple[bool, ...], Float[Array, "state state"]]:
        """Which states start from their stationary law, and its covariance."""
        if self._stationary_cov is None:
            return (False,) * self.size, jnp.zeros((self.size, self.size), self.state_var.dtype)
        return self._stationary, self._stationary_cov

    @loops.on_any_mesh
    def __add__(self, other: "Component") -> "Component":
        if repeated := dict(self.parts).keys() & dict(other.parts).keys():
            raise ValueError(f"Two components are named {min(repeated)!r}. Give one of them another name.")

        def widen(block: Array, before: int, after: int) -> Array:
            return jnp.pad(block, [(0, 0)] * (block.ndim - 1) + [(before, after)])

        spans = {len(x) for part in (self, other) for x in part._varying().values()}
        if len(spans) > 1:
            raise ValueError(f"The components cover different numbers of times: {sorted(spans)}.")
        transition = _join(widen(self.transition, 0, other.size), widen(other.transition, self.size, 0), -2)
        (blocks, is_known), (more_blocks, is_also_known) = self._blocks(), other._blocks()
        (stationary, cov), (more_stationary, more_cov) = self._start(), other._start()
        arrays = (
            transition,
            _join(self.loadings, other.loadings, -1),
            _join(self.state_var, other.state_var, -1),
        )
        return Component(
            *arrays,
            self.noisy + other.noisy,
            self.parts + other.parts,
            block_diag(cov, more_cov) if any(stationary + more_stationary) else None,
            stationary + more_stationary,
            Layout(blocks + more_blocks).of(arrays, is_known and is_also_known),
            terms_of(self) + terms_of(other),
        )

    def fixed(self) -> "Component":
        """The deterministic variant: no shocks, and a diffuse start for the data to determine.

        Returns:
            The component. A level is then a constant, a trend a line, and seasons repeat exactly.

        Example:
            >>> jc.kernels.components.dummy_seasons(4).fixed().noisy
            (False, False, False)
        """
        state_var, (blocks, is_known) = jnp.zeros(self.size, self.state_var.dtype), self._blocks()
        return dataclasses.replace(
            self,
            state_var=state_var,
            _layout=Layout(blocks).of((self.transition, self.loadings, state_var), is_known),
            noisy=(False,) * self.size,
            _stationary_cov=None,
            _terms=tuple(dataclasses.replace(term, is_fixed=True) for term in terms_of(self)),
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
            initial_mean, initial_sd: The first states are independent normals or, with no `initial_sd` or
                an infinite one, diffuse. Stationary states start from their own law whatever these are.
            offset: One value, or one for each time.

        Returns:
            The model.

        Example:
            >>> jc.kernels.components.level(0.5).state_space(1.0).diffuse
            (True,)
        """
        stationary, cov = self._start()
        is_flat = _infinite(math.inf if initial_sd is None else initial_sd, self.size)
        diffuse = [flat and not own for flat, own in zip(is_flat, stationary, strict=True)]
        if initial_sd is not None:
            sd = jnp.where(jnp.array(is_flat) | jnp.array(stationary), 0, jnp.asarray(initial_sd))
            cov += jnp.eye(self.size, dtype=cov.dtype) * jnp.square(sd)
        model = StateSpace(
            transition=self.transition,
            design=self.loadings[..., None, :],
            state_var=self.state_var,
            observation_var=jnp.square(observation_sd)[..., None],
            observation_offset=None if offset is None else jnp.asarray(offset)[..., None],
            initial_mean=jnp.array([not own for own in stationary], self.state_var.dtype) * initial_mean,
            initial_cov=cov,
            diffuse=diffuse,
        )
        blocks, is_known = self._blocks()
        return (
            with_layout(model, Layout(blocks).of(structured_arrays(model), is_known))
            if self._layout
            else model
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
        weighted = states * self.loadings
        return {name: weighted[..., span].sum(axis=-1) for name, span in spans_of(self).items()}


def spans_of(component: Component) -> dict[str, slice]:
    """The states of each part."""
    spans, start = {}, 0
    for name, size in component.parts:
        spans[name], start = slice(start, start + size), start + size
    return spans


def terms_of(component: Component) -> tuple[Term, ...]:
    """A component of a user's own has one parameter, a factor on its standard deviations."""
    if component._terms:
        return component._terms
    by_time = component._varying()
    arrays = {name: getattr(component, name) for name in ("transition", "loadings", "state_var")}
    constant = {name: value for name, value in arrays.items() if name not in by_time}
    options = ("noisy", component.noisy), ("parts", component.parts)
    params = constant | {"sd": jnp.ones((), component.state_var.dtype)}
    return (
        Term(
            params,
            by_time,
            scaled_component,
            options,
            component.parts[0][0],
            is_fixed=not any(component.noisy),
        ),
    )


def scaled_component(sd: Array, state_var: Array, name: str, **fields: Any) -> Component:
    return Component(state_var=sd**2 * state_var, **fields)


def build_sum(terms: tuple[Term, ...], params: Mapping[str, Array], times: int) -> Component:
    return functools.reduce(operator.add, (term.build(params, times) for term in terms))


def _infinite(sd: Any, size: int) -> list[bool]:
    """Which are known to be infinite. Whether a state is diffuse cannot depend on a traced value."""
    if loops.has_tracer(sd) and not isinstance(sd, list | tuple):
        return [False] * size
    values = sd.tolist() if hasattr(sd, "tolist") else sd
    values = list(values) if isinstance(values, list | tuple) else [values]
    flags = [not loops.has_tracer(x) and math.isinf(x) for x in values]
    if len(flags) not in (1, size):
        raise ValueError(
            f"initial_sd must be one number, or one for each of {size} states; got {len(flags)}."
        )
    return flags * (size // len(flags))


def _join(first: Array, second: Array, axis: int) -> Array:
    """Concatenate along a state axis, giving both a time axis if either has one."""
    span = first.shape[:axis] or second.shape[:axis]
    return jnp.concatenate([jnp.broadcast_to(x, span + x.shape[axis:]) for x in (first, second)], axis)
