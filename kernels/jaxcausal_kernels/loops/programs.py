"""Entry points: `jax.jit` with the options that the platform's compiler needs."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from functools import update_wrapper
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcausal_kernels import platforms
from jaxcausal_kernels.loops.door import compiler
from jaxcausal_kernels.loops.meshes import has_tracer, on_any_mesh

Runner = Callable[["Program", tuple[Any, ...]], Any]
_runner: contextvars.ContextVar[Runner | None] = contextvars.ContextVar("runner", default=None)


@contextlib.contextmanager
def run_by(runner: Runner | None) -> Iterator[None]:
    """Within this block `runner(program, arguments)` makes the outermost calls of programs."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)


def is_traced(*values: Any) -> bool:
    """Whether this code runs inside `jit`, or any of the values is under a transformation."""
    return has_tracer(values, lax.iota(jnp.int32, 1))


class Program:
    """Only an outermost `jit` may set options. A `vmap` with no `jit` around it leaves this one outermost."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], fast_compile: bool, **options: Any):
        self.fast_compile, self._options = fast_compile, options
        self._function = on_any_mesh(function)
        self._nested = jax.jit(self._function, **options)
        self._by_platform: dict[tuple[str, int], Any] = {}
        static = options.get("static_argnums", ())
        self.static = (static,) if isinstance(static, int) else static
        update_wrapper(self, function)

    def _outermost(self, platform: str, optimisation: int = 2) -> Any:
        if (platform, optimisation) not in self._by_platform:
            settings = platforms.compiler_options(platform, optimisation) or None
            jitted = jax.jit(self._function, compiler_options=settings, **self._options)
            self._by_platform[platform, optimisation] = jitted
        return self._by_platform[platform, optimisation]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        leaves, runner = jax.tree.leaves((arguments, keywords)), _runner.get()
        if has_tracer(leaves):
            leaves = [*map(internals.unbatched, leaves)] if (internals := compiler()) else leaves
        elif runner and not keywords and "static_argnames" not in self._options:
            with run_by(None):
                return runner(self, arguments)
        if is_traced(leaves):
            return self._nested(*arguments, **keywords)
        jitted = self._outermost(platforms.platform_of(leaves), 1 if self.fast_compile else 2)
        return jitted(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        """`trace`, `lower` and the rest of a jitted function."""
        is_private = name.startswith("__")  # Tools probe for these on import, which must start no device.
        return getattr(self._nested if is_private else self._outermost(platforms.default_platform()), name)

    def __reduce__(self) -> str:
        return self.__qualname__


def program(function: Callable[..., Any], *, fast_compile: bool = False, **options: Any) -> Any:
    """Use this in place of `jax.jit` for whatever a user's call can reach with no `jit` around it.

    With `fast_compile` it is optimised less on a CPU.
    """
    return Program(function, fast_compile, **options)
