"""`vmap` with the batch on the last axis of every value, where each member is a lane.

A lane is a GPU's thread, a TPU's lane or a place in a CPU's vector register. JAX's own rules put the batch
first and turn small products into library calls, which leaves those idle. Here short sums are written out, so
that a step is elementwise over the lanes. An operation without a rule below takes JAX's.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcausal_kernels.compiler import jaxprs
from jaxcausal_kernels.compiler.dependence import Flags, equation_flags, result_flags

# Of a sum that is written out. Otherwise a GPU launches a kernel for it, and a TPU pads each matrix to 8 x
# 128.
_MAX_TERMS = {"cpu": 16, "gpu": 48, "tpu": 32}
# Once so small a share of so many lanes is left in a loop over whole series, the others are set aside.
_STRAGGLERS, _REGROUPED_LANES, _SERIES_LENGTH = 1 / 8, 64, 32


class Lanes(NamedTuple):
    size: int
    platform: str
    outermost: bool  # No further `vmap` will turn a branch into both of its sides.

    def evaluate(self, jaxpr: Any, arguments: Sequence[Array], flags: Flags, wanted: Flags) -> list[Array]:
        """Run `jaxpr` in every lane. `flags` says which arguments have lanes, and `wanted` which results."""

        def apply(equation: Any, operands: list[tuple[Array, bool]]) -> Any:
            values, given = [x for x, _ in operands], tuple(flag for _, flag in operands)
            found = equation_flags(equation, given)
            results = (
                self._apply(equation, values, given, found) if any(given) else jaxprs.bind(equation, *values)
            )
            return zip(results, found, strict=True)

        results = jaxprs.interpret(
            jaxpr, [*zip(arguments, flags, strict=True)], apply, lambda x, _: (x, False)
        )
        return self._match([x for x, _ in results], [flag for _, flag in results], wanted)

    def _match(self, values: Sequence[Array], flags: Sequence[bool], wanted: Sequence[bool]) -> list[Array]:
        """Give a shared value lanes, or take the first of lanes that are all alike."""

        def match(x: Array, has: bool, wants: bool) -> Array:
            if has == wants:
                return x
            if not wants:
                return x[..., 0]
            return lax.broadcast_in_dim(x, (*jnp.shape(x), self.size), range(jnp.ndim(x)))

        return list(itertools.starmap(match, zip(values, flags, wanted, strict=True)))

    def _apply(self, equation: Any, values: list[Array], flags: Flags, found: Flags) -> list[Array]:
        name = equation.primitive.name
        if inner := jaxprs.callee(equation):
            return self.evaluate(inner, values, flags, found)
        if name in ("scan", "while", "cond") and not equation.params.get("branches_platforms"):
            return getattr(self, f"_{name}")(equation, values, flags, found)
        if terms := self._terms(equation, values, flags):
            pair = jaxprs.REDUCTIONS.get(name, lax.add_p)
            total = functools.reduce(pair.bind, terms)
            # A CPU's compiler would copy the sum into each of its uses.
            return [lax.optimization_barrier(total) if self.platform == "cpu" else total]
        if (results := self._extended(equation, values, flags)) is not None:
            return results
        bind = functools.partial(jaxprs.bind, equation)
        calls_lapack = name != jaxprs.WHOLE and any(
            x.primitive.name in jaxprs.LAPACK for x in jaxprs.within(equation)
        )
        if self.platform == "cpu" and calls_lapack:  # On several threads, batched calls can deadlock.
            return _one_by_one(bind, values, flags)
        return jax.vmap(bind, _last_axes(flags), _last_axes(found))(*values)

    def _terms(self, equation: Any, values: list[Array], flags: Flags) -> list[Array]:
        """What a short reduction or product combines, if it is one."""
        if equation.primitive.name in jaxprs.REDUCTIONS:
            axes, terms = equation.params["axes"], lambda: _slices(values[0], equation.params["axes"])
        elif equation.primitive.name == "dot_general":
            axes, terms = (
                equation.params["dimension_numbers"][0][0],
                lambda: _outer_products(equation, values, flags),
            )
        else:
            return []
        most = _MAX_TERMS.get(self.platform, _MAX_TERMS["cpu"])
        return terms() if 1 <= math.prod(values[0].shape[axis] for axis in axes) <= most else []

    def _extended(self, equation: Any, values: list[Array], flags: Flags) -> list[Array] | None:
        """The operation itself with one more axis, where that is all it takes."""
        name = equation.primitive.name
        params = equation.params
        bind = functools.partial(jaxprs.bind, equation)
        shape = (*equation.outvars[0].aval.shape, self.size)

        def with_lanes(count: int | None = None) -> list[Array]:
            return self._match(values[:count], flags[:count], [True] * len(flags[:count]))

        if name in jaxprs.ELEMENTWISE and name != "bitcast_convert_type":
            return bind(*(_spread(x, flag, shape) for x, flag in zip(values, flags, strict=True)))
        if name in (*jaxprs.REDUCTIONS, "concatenate", "stack", "split", "unstack", "squeeze", "rev"):
            return bind(*with_lanes())
        match name:
            case "broadcast_in_dim":
                return [
                    lax.broadcast_in_dim(values[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))
                ]
            case "reshape" if params["dimensions"] is None:
                return [lax.reshape(values[0], shape)]
            case "transpose":
                return [lax.transpose(values[0], (*params["permutation"], len(shape) - 1))]
            case "slice":
                starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], self.size)
                return [lax.slice(values[0], starts, limits, params["strides"] and (*params["strides"], 1))]
            case "pad" if not flags[1]:
                return bind(*values, padding_config=(*params["padding_config"], (0, 0, 0)))
            case "dynamic_slice" if len(values) > 1 and not any(flags[1:]):
                return bind(*values, lax.full_like(values[1], 0), slice_sizes=shape)
            case "dynamic_update_slice" if len(values) > 2 and not any(flags[2:]):
                return bind(*with_lanes(2), *values[2:], lax.full_like(values[2], 0))
        return None

    def _scan(self, equation: Any, values: list[Array], flags: Flags, found: Flags) -> list[Array]:
        params = equation.params
        shared, carry, scanned = jaxprs.scan_operands(equation, values)
        shared_flags, carry_flags, scanned_flags = jaxprs.scan_operands(equation, flags)
        inner = (*shared_flags, *found[: len(carry)], *scanned_flags)

        def step(now: list[Array], inputs: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self.evaluate(params["jaxpr"], [*shared, *now, *inputs], inner, found)
            return results[: len(now)], results[len(now) :]

        start = self._match(carry, carry_flags, found[: len(carry)])
        end, stacked = lax.scan(step, start, scanned, params["length"], params["reverse"], params["unroll"])
        return [*end, *stacked]

    def _cond(self, equation: Any, values: list[Array], flags: Flags, found: Flags) -> list[Array]:
        branches = [
            functools.partial(self.evaluate, branch, flags=flags[1:], wanted=found)
            for branch in equation.params["branches"]
        ]
        if not flags[0]:
            return lax.switch(values[0], branches, values[1:])
        sides = zip(*(branch(values[1:]) for branch in branches), strict=True)
        return [lax.select_n(jnp.broadcast_to(values[0], cases[0].shape), *cases) for cases in sides]

    def _while(self, equation: Any, values: list[Array], flags: Flags, found: Flags) -> list[Array]:
        condition, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        tested, shared, carry = jaxprs.while_operands(equation, values)
        tested_flags, shared_flags, carry_flags = jaxprs.while_operands(equation, flags)
        uneven, inner = result_flags(condition, (*tested_flags, *found)), (*shared_flags, *found)

        def going(now: list[Array]) -> Array:
            return self.evaluate(condition, [*tested, *now], (*tested_flags, *found), uneven)[0]

        def all_lanes(now: list[Array]) -> list[Array]:
            return self.evaluate(body, [*shared, *now], inner, found)

        few = self._replace(size=int(self.size * _STRAGGLERS))

        def stragglers(now: list[Array]) -> list[Array]:
            chosen = jnp.argsort(~going(now))[: few.size]
            own = [x[..., chosen] if flag else x for x, flag in zip([*shared, *now], inner, strict=True)]
            place = jnp.clip(jnp.cumsum(going(now)) - 1, 0, few.size - 1)
            return [x[..., place] for x in few.evaluate(body, own, inner, found)]

        def step(now: list[Array]) -> list[Array]:
            if not uneven[0]:
                return all_lanes(now)
            unfinished = going(now)
            if (
                self.outermost
                and unfinished.ndim == 1
                and self.size >= _REGROUPED_LANES
                and _passes_over_series(equation)
            ):
                moved = lax.cond(unfinished.sum() <= few.size, stragglers, all_lanes, now)
            else:
                moved = all_lanes(now)
            # After an inner `vmap` the condition has axes of its own, which lead those of every value.
            own = range(unfinished.ndim - 1)
            return [
                lax.select(lax.broadcast_in_dim(unfinished, x.shape, (*own, x.ndim - 1)), x, old)
                for x, old in zip(moved, now, strict=True)
            ]

        return lax.while_loop(lambda now: jnp.any(going(now)), step, self._match(carry, carry_flags, found))


def _passes_over_series(equation: Any) -> bool:
    return any(
        x.primitive.name == "scan" and x.params["length"] >= _SERIES_LENGTH for x in jaxprs.within(equation)
    )


def _last_axes(flags: Sequence[bool]) -> list[int | None]:
    return [-1 if flag else None for flag in flags]


def _one_by_one(function: Callable[..., list[Array]], values: Sequence[Array], flags: Flags) -> list[Array]:
    def one(own: dict[int, Array]) -> list[Array]:
        return function(*(own.get(i, x) for i, x in enumerate(values)))

    results = lax.map(one, {i: jnp.moveaxis(x, -1, 0) for i, x in enumerate(values) if flags[i]})
    return [jnp.moveaxis(x, 0, -1) for x in results]


def _spread(value: Array, has_lanes: bool, shape: tuple[int, ...]) -> Array:
    """Broadcast an operand that is a scalar or has the result's rank."""
    if jnp.shape(value) == shape:
        return value
    return lax.broadcast_in_dim(
        value, shape, [*range(jnp.ndim(value) - has_lanes), *[len(shape) - 1] * has_lanes]
    )


def _slices(value: Array, axes: Sequence[int]) -> list[Array]:
    """The slices that a sum over `axes` adds up."""
    terms = [value]
    for axis in sorted(axes, reverse=True):
        terms = [
            lax.index_in_dim(x, i, axis, keepdims=False) for x in terms for i in range(value.shape[axis])
        ]
    return terms


def _outer_products(equation: Any, values: list[Array], flags: Flags) -> list[Array]:
    """The terms of a `dot_general`."""
    result = equation.outvars[0].aval
    summed, batch = equation.params["dimension_numbers"]
    size = values[flags.index(True)].shape[-1]
    free, sides = iter(range(len(batch[0]), result.ndim + 1)), []
    for value, has_lanes, own_summed, own_batch in zip(values, flags, summed, batch, strict=True):
        own_free = [axis for axis in range(value.ndim - has_lanes) if axis not in (*own_summed, *own_batch)]
        order = [*own_summed, *own_batch, *own_free, *[value.ndim - 1] * has_lanes]
        places = [*range(len(own_batch)), *(next(free) for _ in own_free), *[result.ndim] * has_lanes]
        terms = _slices(lax.transpose(value.astype(result.dtype), order), range(len(own_summed)))
        sides.append([lax.broadcast_in_dim(x, (*result.shape, size), places) for x in terms])
    return list(map(jnp.multiply, *sides))
