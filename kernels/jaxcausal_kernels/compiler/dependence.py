"""Which values of a jaxpr differ between the members of a batch."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jaxcausal_kernels.compiler import jaxprs

Flags = tuple[bool, ...]  # Which values have lanes. The others are shared by the whole batch.


@functools.lru_cache(maxsize=2048)
def result_flags(jaxpr: Any, flags: Flags) -> Flags:
    """Which results differ between lanes, if these arguments do."""
    return tuple(jaxprs.interpret(jaxpr, flags, equation_flags, lambda *_: False))


def equation_flags(equation: Any, flags: Sequence[bool]) -> Flags:
    name, params = equation.primitive.name, equation.params
    if not any(flags) or name.startswith("unvmap"):
        return (False,) * len(equation.outvars)
    if inner := params["jaxpr"] if name == jaxprs.WHOLE else jaxprs.callee(equation):
        return result_flags(inner, tuple(flags))
    if name == "optimization_barrier":
        return tuple(flags)
    if name == "cond" and not flags[0]:
        return _either(*(result_flags(branch, tuple(flags[1:])) for branch in params["branches"]))
    if name == "scan":
        shared, carry, scanned = jaxprs.scan_operands(equation, flags)
        return _settle(lambda x: result_flags(params["jaxpr"], (*shared, *x, *scanned)), tuple(carry))
    if name == "while":
        tested, shared, carry = jaxprs.while_operands(equation, flags)
        settled = _settle(lambda x: result_flags(params["body_jaxpr"], (*shared, *x)), tuple(carry))
        if not result_flags(params["cond_jaxpr"], (*tested, *settled))[0]:
            return settled
    return (True,) * len(equation.outvars)


def _either(*alternatives: Sequence[bool]) -> Flags:
    return tuple(map(any, zip(*alternatives, strict=True)))


def _settle(step: Callable[[Flags], Flags], carry: Flags) -> Flags:
    """A loop's flags: a carried value has lanes if it gets them in any pass."""
    found = step(carry)
    wider = _either(carry, found[: len(carry)])
    return (*carry, *found[len(carry) :]) if wider == carry else _settle(step, wider)
