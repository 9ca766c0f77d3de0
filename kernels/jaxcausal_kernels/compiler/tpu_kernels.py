"""A batch's scan over time as one Pallas kernel on a TPU, with a vector register for each entry of a matrix.

XLA's TPU compiler makes some sixty kernels of a small filter step, and estimates each at over a thousand
cycles however little it does. A scan that `entries` cannot list stays with XLA.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxcausal_kernels.compiler import entries, jaxprs
from jaxcausal_kernels.platforms import warn_of_plain

_SHORTEST = 16
_ROWS, _COLUMNS = 8, 128  # Of a vector register.
_MAX_ENTRIES = 1200  # Of all operands and results, whose registers must fit the vector memory twice over.
# What Pallas is known to compile for float32, by the type of the result.
_ON_FLOATS = frozenset(
    """abs add add_any convert_element_type div integer_pow max min mul neg rsqrt select_n sqrt square
    sub""".split()  # noqa: SIM905
)
_ON_FLAGS = frozenset(["and", "eq", "ge", "gt", "le", "lt", "ne", "not", "or"])


def evaluate(jaxpr: Any, *arguments: Array, interpret: bool) -> list[Array]:
    """Run `jaxpr` for one member, with kernels for its scans. `interpret` emulates them on a CPU."""

    def apply(equation: Any, operands: list[Array]) -> Sequence[Array]:
        if inner := jaxprs.callee(equation):
            return evaluate(inner, *operands, interpret=interpret)
        is_long = equation.primitive.name == "scan" and equation.params["length"] >= _SHORTEST
        # A kernel's types do not say what varies from device to device, as `shard_map` by default requires.
        suits = is_long and not any(x.aval.manual_axis_type.varying for x in equation.outvars) and _pallas()
        if not suits or (listing := _listing(equation.params["jaxpr"])) is None:
            return jaxprs.bind(equation, *operands)
        scan = _merging_batches(functools.partial(_scan, equation, listing, interpret))
        return [x[..., 0] for x in scan(*(jnp.asarray(x)[..., None] for x in operands))]

    return jaxprs.interpret(jaxpr, arguments, apply, lambda value, _: value)


@functools.cache
def _pallas() -> Any:
    """It is slow to import, so only a TPU's program finds out whether it still has what a kernel needs."""
    try:
        from jax.experimental import pallas
        from jax.experimental.pallas import BlockSpec, CostEstimate, pallas_call, program_id, tpu, when  # noqa: F401
        from jax.experimental.pallas.tpu import CompilerParams  # noqa: F401
    except Exception as error:
        return warn_of_plain("Pallas kernels", error)
    return pallas, tpu


@functools.lru_cache(maxsize=256)
def _listing(step: Any) -> entries.Listing | None:
    inner = getattr(step, "jaxpr", step)
    ends = [x.aval for x in (*inner.invars, *inner.outvars)]
    if (
        any(x.dtype not in (np.float32, bool) or not x.size for x in ends)
        or sum(x.size for x in ends) > _MAX_ENTRIES
    ):
        return None
    try:
        listing = entries.list_operations(step)
    except entries.NotScalar:
        return None
    known = {np.dtype(np.float32): _ON_FLOATS, np.dtype(bool): _ON_FLAGS}
    supported = all(x.primitive.name in known.get(x.dtype, ()) for x in listing.operations.values())
    return listing if supported else None


def _merging_batches(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """For a function of arrays with lanes on their last axis: `vmap` adds to those lanes."""
    merging = jax.custom_batching.custom_vmap(function)

    @merging.def_vmap
    def merge(size: int, batched: Sequence[bool], *operands: Array) -> tuple[list[Array], list[bool]]:
        spread = [x if own else lax.broadcast(x, (size,)) for x, own in zip(operands, batched, strict=True)]
        results = merging(*(lax.collapse(jnp.moveaxis(x, 0, -1), -2) for x in spread))
        return [jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -1, 0) for x in results], [True] * len(
            results
        )

    return merging


def _scan(equation: Any, listing: entries.Listing, interpret: bool, *operands: Array) -> list[Array]:
    """The grid is (group of lanes, time). What is carried stays in its result's block from time to time."""
    pallas, tpu = _pallas()
    length, lanes = equation.params["length"], operands[0].shape[-1]
    rows = min(-(-lanes // _COLUMNS), _ROWS)
    groups = -(-lanes // (rows * _COLUMNS))
    shared, carry, _ = map(len, jaxprs.scan_operands(equation, operands))

    def tiled(shape: Sequence[int], by_time: bool) -> tuple[int, ...]:
        times = length if by_time else 1
        return times, int(np.prod(shape)) // times, groups * rows, _COLUMNS

    def block(shape: Sequence[int]) -> Any:
        def place(group: Array, step: Array) -> tuple[Any, ...]:
            time = length - 1 - step if equation.params["reverse"] else step
            return time if shape[0] > 1 else np.int32(0), np.int32(0), group, np.int32(0)

        return pallas.BlockSpec((None, shape[1], rows, _COLUMNS), place)

    def kernel(*blocks: Any) -> None:
        given, found = list(blocks[: len(operands)]), blocks[len(operands) :]

        @pallas.when(pallas.program_id(1) == 0)
        def begin() -> None:
            for start, carried in zip(given[shared : shared + carry], found, strict=False):
                carried[...] = start[...]

        _run(listing, [*given[:shared], *found[:carry], *given[shared + carry :]], operands, found)

    def to_tiles(i: int, x: Array) -> Array:
        padding = [(0, 0)] * (x.ndim - 1) + [(0, groups * rows * _COLUMNS - lanes)]
        return jnp.pad(x.astype(np.float32), padding).reshape(tiled(x.shape[:-1], i >= shared + carry))

    inputs = [to_tiles(i, x) for i, x in enumerate(operands)]
    results = [x.aval for x in equation.outvars]
    shapes = [tiled(x.shape, i >= carry) for i, x in enumerate(results)]
    moved = sum(x.size for x in inputs) + sum(int(np.prod(shape)) for shape in shapes)
    outputs = pallas.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes],
        grid=(groups, length),
        in_specs=[block(x.shape) for x in inputs],
        out_specs=[block(shape) for shape in shapes],
        compiler_params=tpu.CompilerParams(dimension_semantics=("parallel", "arbitrary")),
        cost_estimate=pallas.CostEstimate(
            flops=len(listing.operations) * length * groups * _ROWS * _COLUMNS,
            transcendentals=0,
            bytes_accessed=4 * moved,
        ),
        interpret=interpret,
    )(*inputs)
    return [
        x.reshape(*result.shape, -1)[..., :lanes].astype(result.dtype)
        for x, result in zip(outputs, results, strict=True)
    ]


def _run(listing: entries.Listing, given: Sequence[Any], like: Sequence[Array], found: Sequence[Any]) -> None:
    """One step, from the blocks `given` to those `found`. Flags are stored as floats."""
    loaded = [
        block[i] != 0 if x.dtype == bool else block[i]
        for block, x in zip(given, like, strict=True)
        for i in range(block.shape[0])
    ]
    values = dict(enumerate(loaded))

    def read(entry: Any) -> Array:
        return jnp.full(found[0].shape[1:], entry) if entries.is_constant(entry) else values[entry]

    for number, (primitive, params, _, operands) in listing.operations.items():
        # The terms of a product are listed without the parameters that `mul` has in some releases.
        operation = lax.mul if primitive is lax.mul_p else functools.partial(primitive.bind, **dict(params))
        values[number] = operation(*map(read, operands))
    for block, result in zip(found, listing.results, strict=True):
        for i, entry in enumerate(result.flat):
            block[i] = read(entry).astype(np.float32)
