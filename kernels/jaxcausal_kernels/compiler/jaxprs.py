"""Reading JAX's intermediate form. What differs between JAX's releases is kept here."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.extend.source_info_util import current_name_stack, user_context

WHOLE = "whole_loop"  # The name of the primitive in `primitive`.
# Each entry of the result depends on the same entry of each operand.
ELEMENTWISE = frozenset(
    """abs add add_any and atan2 bitcast_convert_type clamp convert_element_type copy cos div eq erf erf_inv
    erfc exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
    stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
LAPACK = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve
    tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)
# What each reduction does to a pair of entries.
REDUCTIONS = {
    "reduce_sum": jax.lax.add_p,
    "reduce_prod": jax.lax.mul_p,
    "reduce_max": jax.lax.max_p,
    "reduce_min": jax.lax.min_p,
    "reduce_and": jax.lax.and_p,
    "reduce_or": jax.lax.or_p,
}


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Jaxpr, list[Any], Any]:
    """A jaxpr whose first inputs are what `function` closes over, those values, and the result's shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, consts = closed.jaxpr, list(closed.consts)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    source = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, source), consts, shapes


def run(jaxpr: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr, closed or not."""
    return jaxpr_as_fun(jaxpr if hasattr(jaxpr, "consts") else ClosedJaxpr(jaxpr, ()))(*arguments)


def interpret(
    jaxpr: Any,
    arguments: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any],
) -> list[Any]:
    """Evaluate with `apply(equation, operands)`. `constant(value, aval)` turns a constant into an operand."""
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = {name: constant(x, name.aval) for name, x in zip(jaxpr.constvars, consts, strict=True)}
    values |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        source = equation.source_info  # Kept for profiles and error messages.
        names = current_name_stack() + source.name_stack
        with user_context(source.traceback, name_stack=names):
            values |= zip(equation.outvars, apply(equation, [*map(read, equation.invars)]), strict=True)
    return [*map(read, jaxpr.outvars)]


def bind(equation: Any, *operands: Any, **changes: Any) -> list[Any]:
    """The equation's results for other operands, and perhaps other parameters."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def within(equation: Any) -> Iterator[Any]:
    """The equation, and all those in its loops, branches and calls."""
    yield equation
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from within(inner)


def callee(equation: Any) -> Any:
    """The jaxpr of a plain call, or None."""
    if equation.primitive.name not in ("jit", "closed_call", "eval_jaxpr"):
        return None
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def scan_operands(equation: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """What a scan closes over, what it carries and what it scans over."""
    params = equation.params
    if "ft_in" in params:
        shared, carried, _ = (len(list(part)) for part in params["ft_in"].update(operands).unpack())
    else:
        shared, carried = params["num_consts"], params["num_carry"]
    return list(operands[:shared]), list(operands[shared:][:carried]), list(operands[shared + carried :])


def while_operands(equation: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """What a loop's condition and its body close over, and what it carries."""
    tested, shared = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    return list(operands[:tested]), list(operands[tested:][:shared]), list(operands[tested + shared :])


def calls_batched_lapack(traced: Any) -> bool:
    """Of what a jitted function's `trace` returns."""

    def batch(call: Any) -> int:
        # The first operand of a tridiagonal solve is a diagonal, and every other one's a matrix.
        own_axes = 1 if call.primitive.name == "tridiagonal_solve" else 2
        return math.prod(call.invars[0].aval.shape[:-own_axes])

    calls = itertools.chain.from_iterable(map(within, traced.jaxpr.eqns))
    return any(call.primitive.name in LAPACK and batch(call) > 1 for call in calls)


def unbatched(value: Any) -> Any:
    """The whole batch, for a value under `vmap`."""
    return unbatched(value.val) if type(value).__name__ == "BatchTracer" else value
