"""Compiling for a device that is only described. Run this only through `offline`."""

import time

import jax
from jax.experimental import topologies

from bench.devices import counting, passes
from bench.devices.jobs import BATCH, JOBS

# NVIDIA's figures for the H100 SXM, in the terms of XLA's `GpuTargetConfigProto`.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  l2_cache_size: 52428800  device_memory_size: 84929347584  memory_bandwidth: 3352320000000
}
"""


def described(platform):
    if platform == "gpu":
        return topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1").devices[0]
    return topologies.get_topology_desc("v5e:2x2", platform="tpu").devices[0]


def count_passes(name):
    job = JOBS[name]
    return passes.measure(job.program(job.converging), jax.jit(job.panels, static_argnums=0)(job.counted))


def compiled(name, platform):
    """The program, and the CPU seconds that all threads spent on it."""
    job, sharding = JOBS[name], jax.sharding.SingleDeviceSharding(described(platform))
    panels = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), jax.eval_shape(job.panels)
    )
    program, start = jax.jit(job.program()), time.process_time()
    with passes.labelled(platform):
        return program.lower(panels).compile(), time.process_time() - start


def figures(name, platform, lengths):
    program, seconds = compiled(name, platform)
    cost = counting.total(program.as_text(), lengths)
    return {
        "kernels": cost.kernels,
        "waits": cost.waits,
        "cycles": cost.cycles / BATCH,
        "gigabytes": program.memory_analysis().temp_size_in_bytes / 1e9,
        "seconds": seconds,
    }
