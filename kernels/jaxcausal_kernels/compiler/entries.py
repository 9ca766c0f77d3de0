"""A step on small arrays, worked out as a list of scalar operations.

Slices, transposes, short loops and constants are resolved here, so nothing is left to index. Equal terms,
such as the two halves of a symmetric matrix, are computed once.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxcausal_kernels.compiler import jaxprs

# An array of objects: NumPy scalars for constants, and else the number of an input or of an operation.
Entries = np.ndarray

_MAX_OPERATIONS = 8000
_MAX_ENTRIES = 2048  # Of any one array.
_OPERATORS = ("add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge")
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {name: getattr(operator, name) for name in _OPERATORS} | {
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "convert_element_type": lambda x: x,
}
_COMMUTATIVE = ("add", "add_any", "mul", "and", "or")


class NotScalar(Exception):
    """The step is too large, or holds an operation that has no scalar form."""


class Operation(NamedTuple):
    primitive: Any
    params: tuple[tuple[str, Any], ...]
    dtype: np.dtype
    operands: tuple[Any, ...]


class Listing(NamedTuple):
    """`operations` are in order, by the number of their result. Lower numbers are the arguments' entries."""

    operations: dict[int, Operation]
    results: list[Entries]


def list_operations(jaxpr: Any) -> Listing:
    """What the results need, given every entry of the arguments in turn."""
    shapes = [x.aval.shape for x in getattr(jaxpr, "jaxpr", jaxpr).invars]
    if any(math.prod(shape) > _MAX_ENTRIES for shape in shapes):
        raise NotScalar
    numbers = itertools.count()
    arguments = [_objects(list(itertools.islice(numbers, math.prod(shape))), shape) for shape in shapes]
    expansion = _Expansion(numbers)
    results = expansion.evaluate(jaxpr, arguments)
    needed, kept = {x for result in results for x in result.flat if not is_constant(x)}, []
    for number, operation in reversed(expansion.numbered.values()):
        if number in needed:
            kept.append((number, operation))
            needed |= {x for x in operation.operands if not is_constant(x)}
    return Listing(dict(reversed(kept)), results)


def is_constant(entry: Any) -> bool:
    return isinstance(entry, np.generic)


def _objects(items: Sequence[Any], shape: Sequence[int]) -> Entries:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _constants(values: Any, dtype: Any) -> Entries:
    return _objects(list(np.asarray(values, dtype).flat), np.shape(values))


def _pad(operand: Entries, fill: Entries, *, padding_config: Any) -> Entries:
    for axis, (low, high, between) in enumerate(padding_config):
        moved = np.moveaxis(operand, axis, 0)
        places = low + np.arange(len(moved)) * (between + 1)
        length = low + high + len(moved) + max(len(moved) - 1, 0) * between
        padded = np.broadcast_to(fill, (length, *moved.shape[1:])).copy()
        inside = (places >= 0) & (places < length)
        padded[places[inside]] = moved[inside]
        operand = np.moveaxis(padded, 0, axis)
    return operand


def _broadcast(operand: Entries, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Entries:
    sizes = dict(zip(broadcast_dimensions, operand.shape, strict=True))
    return np.broadcast_to(operand.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _window(operand: Entries, starts: Sequence[Entries], sizes: Sequence[int]) -> tuple[Any, ...]:
    if not all(is_constant(start[()]) for start in starts):
        raise NotScalar
    clipped = (min(max(int(x[()]), 0), n - k) for x, n, k in zip(starts, operand.shape, sizes, strict=True))
    return (*(slice(start, start + size) for start, size in zip(clipped, sizes, strict=True)), ...)


def _update(operand: Entries, update: Entries, *starts: Entries) -> Entries:
    updated = operand.copy()
    updated[_window(operand, starts, update.shape)] = update
    return updated


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _update,
    "iota": lambda dtype, shape, dimension, **_: _constants(np.indices(shape)[dimension], dtype),
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(
        new_sizes
    ),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        (*map(slice, start_indices, limit_indices, strides or itertools.repeat(1)), ...)
    ],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *x, axis: np.stack(x, axis),
    "stop_gradient": lambda x: x,
    "transpose": lambda x, permutation: x.transpose(permutation),
}


class _Expansion:
    def __init__(self, numbers: "itertools.count[int]"):
        self.numbers = numbers
        self.numbered: dict[Any, tuple[int, Operation]] = {}

    def evaluate(self, jaxpr: Any, arguments: Sequence[Entries]) -> list[Entries]:
        return jaxprs.interpret(
            jaxpr, arguments, self._apply, lambda value, aval: _constants(value, aval.dtype)
        )

    def _apply(self, equation: Any, operands: list[Entries]) -> Sequence[Entries]:
        name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
        if result.size > _MAX_ENTRIES or len(self.numbered) > _MAX_OPERATIONS:
            raise NotScalar
        if name == jaxprs.WHOLE and not params["batches"]:
            return self.evaluate(params["jaxpr"], operands)
        if inner := jaxprs.callee(equation):
            return self.evaluate(inner, operands)
        if name == "scan" and 0 < params["length"] <= _MAX_ENTRIES:
            return self._unroll(equation, operands)
        if name in _MOVES:
            moved = _MOVES[name](*operands, **params)
            return moved if equation.primitive.multiple_results else [moved]
        if name in jaxprs.ELEMENTWISE:
            return [self._each(equation.primitive, result.dtype, operands, tuple(params.items()))]
        if name in jaxprs.REDUCTIONS and operands[0].size:
            return [self._reduce(jaxprs.REDUCTIONS[name], operands[0], params["axes"], result)]
        if name == "dot_general" and operands[0].size:
            left, right = map(_as_matrices, operands, *params["dimension_numbers"])
            terms = self._each(lax.mul_p, result.dtype, [left[:, :, None], right[:, None]])
            return [self._reduce(lax.add_p, terms, [3], result)]
        raise NotScalar

    def _each(self, primitive: Any, dtype: Any, operands: Sequence[Entries], params: Any = ()) -> Entries:
        arrays = np.broadcast_arrays(*operands)
        scalars = zip(*(x.flat for x in arrays), strict=True)
        return _objects(
            [self._scalar(Operation(primitive, params, dtype, x)) for x in scalars], arrays[0].shape
        )

    def _scalar(self, operation: Operation) -> Any:
        name, operands = operation.primitive.name, operation.operands
        if name == "select_n" and is_constant(operands[0]):
            return operands[1 + int(operands[0])]
        if name in _ON_CONSTANTS and all(map(is_constant, operands)):
            with np.errstate(all="ignore"):
                return np.asarray(_ON_CONSTANTS[name](*operands)).astype(operation.dtype)[()]
        if name in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=lambda x: (is_constant(x), x)))
        if len(operands) == 2 and is_constant(operands[1]):
            if name == "mul" and operands[1] in (0, 1):
                return operands[0 if operands[1] else 1]
            if name in ("add", "add_any", "sub") and operands[1] == 0:
                return operands[0]
        key = operation[:3], *(x.tobytes() if is_constant(x) else x for x in operands)
        return self.numbered.setdefault(key, (next(self.numbers), operation))[0]

    def _reduce(self, pair: Any, operand: Entries, axes: Sequence[int], result: Any) -> Entries:
        rows = np.moveaxis(operand, axes, range(-len(axes), 0)).reshape(result.size, -1)
        combine = lambda *two: self._scalar(Operation(pair, (), result.dtype, two))  # noqa: E731
        return _objects([functools.reduce(combine, row) for row in rows], result.shape)

    def _unroll(self, equation: Any, operands: list[Entries]) -> list[Entries]:
        shared, carry, scanned = jaxprs.scan_operands(equation, operands)
        order, rows = slice(None, None, -1 if equation.params["reverse"] else 1), []
        for i in range(equation.params["length"])[order]:
            results = self.evaluate(
                equation.params["jaxpr"], [*shared, *carry, *(x[i, ...] for x in scanned)]
            )
            carry = results[: len(carry)]
            rows.append(results[len(carry) :])
        return [*carry, *map(np.stack, zip(*rows[order], strict=True))]


def _as_matrices(operand: Entries, summed: Sequence[int], batch: Sequence[int]) -> Entries:
    """An operand of `dot_general` as (batch, free, summed)."""
    groups = batch, [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)], summed
    sizes = [math.prod(operand.shape[axis] for axis in group) for group in groups]
    return operand.transpose([*itertools.chain(*groups)]).reshape(sizes)
