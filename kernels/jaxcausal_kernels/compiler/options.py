"""Options of XLA's CPU compiler that this release of JAX needs."""

from typing import Any

import jax

CPU_OPTIONS: dict[str, Any] = {}

if jax.__version_info__ < (0, 13):  # A later release may lack the option.
    # Sums that XLA hands to the YNNPACK library are slow over short axes. From 0.10.2 up to 0.12 they can
    # also be silently wrong, crash or hang (jax-ml/jax issues 39103 and 39257). This leaves it lone matrix
    # products.
    CPU_OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"

if jax.__version_info__ < (0, 11):
    # The older emitters compile a fit a quarter sooner.
    CPU_OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}


def cpu_options(optimisation: int) -> dict[str, Any]:
    """Levels below 2 are for a program that takes far longer to compile than to run.

    Level 1 compiles a fifth sooner. Level 0 takes about half the time, and runs up to several times slower.
    """
    if optimisation == 2:
        return CPU_OPTIONS
    return CPU_OPTIONS | {
        "xla_backend_optimization_level": optimisation,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",  # It makes several kernels of each long sum.
    }
