"""The methods and the panels that the conformance tests share."""

import functools
import runpy
from pathlib import Path

import jax
import numpy as np

import jaxcausal as jc
from jaxcausal.core import registry

KEY = jax.random.key(0)
TIMES, UNITS, START, EFFECT = 70, 6, 58, 2.0
NAMES = [*registry.BUILT_IN, "differences"]


def quick_method(name):
    if name not in registry.BUILT_IN:
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_method.py"))
    cls = registry.method_class(name)
    return cls(**registry.describe(cls).quick_options)


@functools.cache
@jax.ensure_compile_time_eval()
def panels():
    """A complete one, one with gaps, and one that fails."""
    rng = np.random.default_rng(0)
    treatment = np.broadcast_to(
        (np.arange(TIMES) >= START)[:, None] & (np.arange(UNITS) == 0), (3, TIMES, UNITS)
    )
    outcome = (
        10 + rng.normal(size=(1, TIMES, 1)) + 0.3 * rng.normal(size=(1, TIMES, UNITS)) + EFFECT * treatment
    )
    outcome[1, [7, 30, 60], [0, 2, 0]], outcome[2, 5, 3] = np.nan, np.inf
    return [jc.Panel(*arrays) for arrays in zip(outcome, treatment, strict=True)]
