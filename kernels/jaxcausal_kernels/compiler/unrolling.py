"""Loops unrolled for a GPU, where a small step costs what it takes to launch its kernels.

Each pass of a loop also launches kernels to count, to copy what is carried and to store each result. Several
steps a pass share those, and XLA fuses across them.
"""

import functools
from collections.abc import Sequence
from typing import Any

from jax import lax
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

from jaxcausal_kernels.compiler import jaxprs

_SHORT_LOOP = 8  # Up to this length a loop is written out.
_MAX_STEPS = 8
_MAX_EQUATIONS = 1000  # In one pass. Compiling takes time in proportion.


def evaluate(jaxpr: Any, *arguments: Array) -> list[Array]:
    """Run `jaxpr` with its scans unrolled."""
    return jaxprs.interpret(jaxpr, arguments, _apply, lambda value, _: value)


def _apply(equation: Any, operands: list[Array]) -> Sequence[Array]:
    if inner := jaxprs.callee(equation):
        return evaluate(inner, *operands)
    if equation.primitive.name == "cond" and _is_brief(equation):  # Choosing would wait for the host.
        sides = zip(*(evaluate(branch, *operands[1:]) for branch in equation.params["branches"]), strict=True)
        return [lax.select_n(operands[0], *cases) for cases in sides]
    if equation.primitive.name != "scan":
        return jaxprs.bind(equation, *operands)
    params = equation.params
    shared, carry, scanned = jaxprs.scan_operands(equation, operands)

    def step(now: list[Array], inputs: list[Array]) -> tuple[list[Array], list[Array]]:
        results = evaluate(params["jaxpr"], *shared, *now, *inputs)
        return results[: len(now)], results[len(now) :]

    end, stacked = lax.scan(step, carry, scanned, params["length"], params["reverse"], _steps(equation))
    return [*end, *stacked]


def _is_brief(cond: Any) -> bool:
    names = {equation.primitive.name for equation in jaxprs.within(cond)}
    return not (cond.params.get("branches_platforms") or names & {"scan", "while", *jaxprs.LAPACK})


def _steps(scan: Any) -> int:
    """How many steps make a pass. A divisor of the length leaves no remainder to compile."""
    length, room = scan.params["length"], _MAX_EQUATIONS // max(_size(scan.params["jaxpr"]), 1)
    if length <= min(_SHORT_LOOP, room):
        return max(length, 1)
    most = max(min(_MAX_STEPS, room), 1)
    return next((steps for steps in range(most, 2 * most // 3, -1) if length % steps == 0), most)


@functools.lru_cache(maxsize=1024)
def _size(jaxpr: Any) -> int:
    """The equations once short loops are written out. A loop that stays rules out unrolling around it."""
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "while" or (name == "scan" and params["length"] > _SHORT_LOOP):
            return _MAX_EQUATIONS
        inner = sum(map(_size, jaxprs_in_params(params)))
        total += inner * params["length"] if name == "scan" else inner or 1
    return total
