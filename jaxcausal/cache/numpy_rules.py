"""JAX's simple primitives in NumPy, with XLA's conventions where the two differ.

A rule maps an equation to a function of its operands that can be pickled, or to None if it does not apply.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcausal.cache.gathering import Places, gather, scatter, scattered_places

Rule = Callable[..., Any]

_UFUNCS = {
    name: getattr(np, name)
    for name in "abs add cos exp expm1 floor log log1p sign sin sqrt square tanh".split()  # noqa: SIM905
} | {
    "add_any": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
_REDUCERS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
_SCATTERS = {"scatter": None, "scatter-add": np.add, "scatter-max": np.maximum, "scatter-min": np.minimum}


def is_plain(aval: Any) -> bool:
    """Keys, complex numbers and the small floats are left to XLA."""
    return isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf"


def is_identity(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("convert_element_type", "reshape") and equation.params.get("dimensions") is None:
        before, after = equation.invars[0].aval, equation.outvars[0].aval
        return bool((before.shape, before.dtype) == (after.shape, after.dtype))
    return name in ("stop_gradient", "copy", "optimization_barrier")


def rule_for(equation: Any) -> Rule | None:
    name, options = equation.primitive.name, equation.params
    if name == "random_unwrap":
        return _key_data
    given, made = ([x.aval for x in atoms] for atoms in (equation.invars, equation.outvars))
    if not all(map(is_plain, (*given, *made))):
        return None
    shape, dtype = made[0].shape, made[0].dtype
    if name in _UFUNCS:
        return _UFUNCS[name] if dtype in (bool, given[0].dtype) else None
    if name in _SCATTERS:
        places = scattered_places(options["dimension_numbers"], shape, given[2].shape)
        return partial(scatter, places, _SCATTERS[name], options["mode"] == lax.GatherScatterMode.CLIP)
    if reducer := _REDUCERS.get(name.removeprefix("reduce_")):
        is_defined = reducer.identity is not None or given[0].size
        return partial(reducer.reduce, axis=tuple(options["axes"]), dtype=dtype) if is_defined else None
    if reducer := _REDUCERS.get(name.removeprefix("cum")):
        return None if options["reverse"] else partial(reducer.accumulate, axis=options["axis"], dtype=dtype)

    match name:
        case "argmax" | "argmin":
            return partial(_position, getattr(np, name), options["axes"][0], dtype)
        case "bitcast_convert_type" if dtype.itemsize == given[0].dtype.itemsize:
            return operator.methodcaller("view", dtype)
        case "broadcast_in_dim":
            sizes = dict(zip(options["broadcast_dimensions"], given[0].shape, strict=True))
            aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
            return partial(_broadcast, aligned, shape) if aligned != shape else _reshaping(shape)
        case "clamp":
            return _clamp
        case "concatenate":
            return partial(_join, np.concatenate, options["dimension"])
        case "convert_element_type":
            saturates = given[0].dtype.kind == "f" and dtype.kind in "iu"
            return partial(_to_integer, dtype) if saturates else operator.methodcaller("astype", dtype)
        case "div":
            return np.divide if dtype.kind == "f" else _quotient
        case "dot_general" if np.result_type(given[0].dtype, given[1].dtype) == dtype:
            return _product(given, options["dimension_numbers"], shape)
        case "dynamic_slice":
            return partial(_window, shape)
        case "dynamic_update_slice":
            return _updated
        case "erfc":
            return _erfc
        case "gather":
            is_filled = options["mode"] == lax.GatherScatterMode.FILL_OR_DROP
            places = Places(options["dimension_numbers"], options["slice_sizes"], given[0].shape, shape)
            return partial(gather, places, np.asarray(options["fill_value"], dtype) if is_filled else None)
        case "integer_pow":
            return np.square if options["y"] == 2 else partial(_power, options["y"])
        case "iota":
            return partial(_iota, shape, options["dimension"], dtype)
        case "pad" if all(min(ends) >= 0 and not inner for *ends, inner in options["padding_config"]):
            return partial(_pad, shape, [low for low, _, _ in options["padding_config"]])
        case "platform_index":
            named = [names is None or "cpu" in names for names in options["platforms"]]
            return partial(np.asarray, named.index(True), dtype)
        case "pow" if given[0].dtype == given[1].dtype:
            return np.power
        case "rem":
            return np.fmod if dtype.kind == "f" else _remainder
        case "reshape" | "squeeze" if name == "squeeze" or options["dimensions"] is None:
            return _reshaping(shape)
        case "rev":
            return partial(np.flip, axis=tuple(options["dimensions"]))
        case "round" if options["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return np.rint
        case "select_n" if len(given) == 3:
            return _select
        case "shift_left" | "shift_right_logical" if dtype.kind == "u":
            return np.left_shift if name == "shift_left" else np.right_shift
        case "slice":
            steps = options["strides"] or [1] * len(shape)
            return operator.itemgetter(
                (*map(slice, options["start_indices"], options["limit_indices"], steps),)
            )
        case "sort":
            return partial(_sort, options["dimension"], options["num_keys"])
        case "split":
            return partial(
                np.split, indices_or_sections=np.cumsum(options["sizes"][:-1]), axis=options["axis"]
            )
        case "stack":
            return partial(_join, np.stack, options["axis"])
        case "transpose":
            return operator.methodcaller("transpose", options["permutation"])
        case "unstack":
            return partial(np.moveaxis, source=options["axis"], destination=0)
    return None


def _key_data(key: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(key))


def _reshaping(shape: tuple[int, ...]) -> Rule:
    return operator.methodcaller("reshape", shape)


def _position(find: Rule, axis: int, dtype: np.dtype, values: Any) -> Any:
    return find(values, axis).astype(dtype)


def _broadcast(aligned: tuple[int, ...], shape: tuple[int, ...], values: Any) -> np.ndarray:
    """A copy is quicker to make than `np.broadcast_to`'s view."""
    result = np.empty(shape, values.dtype)
    result[...] = values.reshape(aligned)
    return result


def _clamp(low: Any, values: Any, high: Any) -> Any:
    return np.minimum(np.maximum(values, low), high)


def _join(how: Rule, axis: int, *parts: Any) -> Any:
    return how(parts, axis)


def _to_integer(dtype: np.dtype, values: Any) -> Any:
    limits = np.iinfo(dtype)
    inside = np.where(np.isnan(values), 0, np.maximum(values, limits.min)).astype(dtype)
    return np.where(values >= limits.max, limits.max, inside)


def _remainder(left: Any, right: Any) -> Any:
    return np.where(right == 0, left, np.fmod(left, right))


def _quotient(left: Any, right: Any) -> Any:
    """Rounded towards zero. Division by zero sets every bit."""
    return np.where(right == 0, ~np.zeros_like(left), (left - np.fmod(left, right)) // right)


def _product(pair: list[Any], axes: Any, shape: tuple[int, ...]) -> Rule:
    """As a stack of matrix products."""
    (summed, batch), layouts = axes, []
    for side, aval in enumerate(pair):
        free = [axis for axis in range(aval.ndim) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        sizes = [math.prod(aval.shape[axis] for axis in group) for group in groups]
        layouts.append(([axis for group in groups for axis in group], sizes))
    return partial(_multiply, layouts, shape)


def _multiply(layouts: list[Any], shape: tuple[int, ...], *pair: Any) -> Any:
    left, right = (x.transpose(order).reshape(sizes) for x, (order, sizes) in zip(pair, layouts, strict=True))
    return (left @ right).reshape(shape)


def _clamped(shape: tuple[int, ...], sizes: tuple[int, ...], starts: Any) -> tuple[slice, ...]:
    firsts = [min(max(int(x), 0), whole - size) for x, whole, size in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _window(sizes: tuple[int, ...], values: Any, *starts: Any) -> Any:
    return values[_clamped(values.shape, sizes, starts)]


def _updated(values: Any, update: Any, *starts: Any) -> np.ndarray:
    result = np.array(values)
    result[_clamped(values.shape, update.shape, starts)] = update
    return result


def _erfc(values: Any) -> np.ndarray:
    """SciPy's would take longer to import than this to run."""
    return np.array([*map(math.erfc, values.ravel().tolist())], values.dtype).reshape(values.shape)


def _power(exponent: int, values: Any) -> Any:
    return np.power(values, values.dtype.type(exponent))


def _iota(shape: tuple[int, ...], axis: int, dtype: np.dtype) -> np.ndarray:
    return np.broadcast_to(np.indices(shape, dtype, sparse=True)[axis], shape)


def _pad(shape: tuple[int, ...], starts: list[int], values: Any, blank: Any) -> np.ndarray:
    return _updated(np.full(shape, blank), values, *starts)


def _select(which: Any, otherwise: Any, chosen: Any) -> np.ndarray:
    return np.where(which, chosen, otherwise)


def _sort(axis: int, keys: int, *arrays: Any) -> list[np.ndarray]:
    order = np.lexsort(arrays[:keys][::-1], axis)
    return [np.take_along_axis(values, order, axis) for values in arrays]
