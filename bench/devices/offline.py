"""Processes with no network, for the devices' compilers. Nothing here may import JAX.

Once JAX starts its back ends, the TPU's library asks a cloud's metadata server where it is.
"""

import os
import subprocess
import sys

_NO_DEVICE = {
    "JAX_PLATFORMS": "cpu",
    # Tuning would run kernels.
    "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
_NO_NETWORK = ("unshare", "--map-root-user", "--net")


def run(program, **options):
    """Run Python source in a fresh process."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.run(
        [*_NO_NETWORK, sys.executable, "-c", program], env=environment | _NO_DEVICE, **options
    )
