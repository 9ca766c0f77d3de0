"""Where a program runs, and what that platform's compiler must be told."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

# Of the releases of JAX that the tests have run on.
IS_UNSEEN_JAX = jax.__version_info__ >= (0, 13)
# On a CPU, XLA hands reductions of this many elements to a library.
LIBRARY_SIZE = 4096


class Target(NamedTuple):
    """What a call is compiled for."""

    platform: str  # "cpu", "gpu", "tpu" or "other".
    lanes: int  # How many members all the `vmap`s around it make.
    differentiated: bool


# From a target to another function with the same arguments and results, or to None.
Alternative = Callable[[Target], Callable[..., Any] | None]

# `with assumed_platform("gpu"):` has derivatives and the CPU itself take that platform's forms. Tests and
# `bench.devices` use it. Compiled code is kept apart for each value.
assumed_platform = jax.make_user_context(None)


def default_platform() -> str:
    """Unlike `jax.default_backend`, this follows `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def usable_devices() -> list[Any]:
    """The device that `jax.default_device` names, or else all of the default platform's in this process."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def platform_of(*values: Any) -> str:
    """Where a program with these arguments would run."""
    for leaf in jax.tree.leaves(values):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return default_platform()


def compiler_options(platform: str, optimisation: int = 2) -> dict[str, Any]:
    """Only a CPU gets any. Levels below 2 are for a program that takes far longer to compile than to run.

    Level 1 compiles a fifth sooner. Level 0 takes about half the time, and runs up to several times slower.
    """
    if platform != "cpu":
        return {}
    # Sums that XLA hands to the YNNPACK library are slow over short axes. From JAX 0.10.2 they can also be
    # silently wrong, crash or hang (jax-ml/jax issues 39103 and 39257). This leaves it lone matrix products.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    options["xla_cpu_prefer_vector_width"] = 512
    if jax.__version_info__ < (0, 11):  # The older emitters compile a fit a quarter sooner.
        options["xla_cpu_use_fusion_emitters"] = False
    if optimisation < 2:
        options["xla_backend_optimization_level"] = optimisation
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"  # It splits each long sum into several.
    return {name: value for name, value in options.items() if not IS_UNSEEN_JAX or _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    with jax.default_device("cpu"):
        lowered = jax.jit(lambda: 0).lower()
    try:
        lowered.compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        _warn(f"refuses the compiler option {name}, so jaxcausal goes without it. Run `jaxcausal selftest`")
        return False
    return True


def warn_of_plain(what: str, error: Exception) -> Any:
    _warn(f"does not suit jaxcausal's {what} ({error!r}). Plain JAX gives the same results, more slowly")


def _warn(text: str) -> None:
    message = f"JAX {jax.__version__} {text}. A newer jaxcausal may mend this."
    warnings.warn(message, RuntimeWarning, stacklevel=3)
