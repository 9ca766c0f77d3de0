"""A name for what a function computes, which is the same in every process."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxcausal_kernels.compiler import jaxprs

# The functions among these primitives' parameters say only how else to compute or differentiate the call.
_WITH_RULES = (jaxprs.WHOLE, "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint", "reduce")


class Fingerprint(NamedTuple):
    """A program that is not `closed` also runs code that no trace shows, such as a callback's."""

    digest: str
    closed: bool
    reads: list[bool]  # Whether each leaf of the arguments can change a result.


def fingerprint(function: Callable[..., Any], *arguments: Any) -> tuple[Fingerprint, Any]:
    """Of its operations and of the values that it closes over; and the shapes of its result."""
    jaxpr, consts, shapes = jaxprs.trace(function, *arguments)
    jaxpr, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    hasher, reads = _Hasher(), list(used[len(consts) :])
    digest = hasher.of([jaxpr, [x for x, is_used in zip(consts, used, strict=False) if is_used], reads])
    return Fingerprint(digest, hasher.closed, reads), shapes


def _sha(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Hasher:
    def __init__(self) -> None:
        self.closed = True
        self._seen: dict[int, tuple[Any, str]] = {}  # A jaxpr is held, lest another take its address.

    def of(self, value: Any) -> str:
        if hasattr(value, "eqns"):
            if id(value) not in self._seen:
                self._seen[id(value)] = value, self._of_jaxpr(value)
            return self._seen[id(value)][1]
        if hasattr(value, "random_bits"):  # A random generator, which is a tuple of functions.
            return value.name
        if isinstance(value, Mapping):
            return self.of(sorted(value.items()))
        if isinstance(value, list | tuple):
            return _sha(" ".join(map(self.of, value)).encode())
        if isinstance(value, set | frozenset):
            return self.of(sorted(map(repr, value)))
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return self.of([str(value.dtype), jax.random.key_data(value)])
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = value.__array__()
            return f"{array.dtype}{array.shape}{_sha(array.tobytes())}"
        if " at 0x" in (text := repr(value)):
            self.closed = False
            return type(value).__name__
        return text

    def _of_jaxpr(self, jaxpr: Any) -> str:
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> str:
            known = self.of(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))
            return f"{known}:{atom.aval}"

        words = [self.of(consts), *map(name, (*jaxpr.constvars, *jaxpr.invars))]
        for equation in jaxpr.eqns:
            kind = equation.primitive.name
            self.closed &= "callback" not in kind
            words += [kind, *map(name, (*equation.invars, *equation.outvars))]
            for option, value in sorted(equation.params.items()):
                is_rule = (
                    kind in _WITH_RULES and not hasattr(value, "eqns") and not isinstance(value, tuple | int)
                )
                words += [] if option == "name" or is_rule else [option, self.of(value)]
        return _sha(" ".join([*words, *map(name, jaxpr.outvars)]).encode())
