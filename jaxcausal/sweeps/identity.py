"""Whether a folder belongs to this sweep.

Neither a function's source nor its compiled form says what it computes: the first misses the values that it
closes over, and the second changes with every release. So a few cells are computed again and compared.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcausal.sweeps.plan import Plan

PROBES = 4


def label(value: Any) -> Any:
    """A grid value as JSON, the same in every process."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [label(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): label(item) for name, item in value.items()}
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    named = getattr(value, "__name__", type(value).__name__)
    return named if isinstance(value, eqx.Module) or " at 0x" in repr(value) else repr(value)


def output_names(output: PyTree) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(output))
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths]


def describe(plan: Plan, output: PyTree) -> dict[str, Any]:
    leaves = zip(output_names(output), jax.tree.leaves(output), strict=True)
    return {
        "key": plan.key_data.tolist(),
        "replications": plan.replications,
        "grid": [[name, label(values)] for name, values in plan.grid.items()],
        "outputs": [[name, list(leaf.shape), leaf.dtype.name] for name, leaf in leaves],
        "static": list(plan.static),
    }


def probe_cells(plan: Plan, program: int) -> np.ndarray:
    return plan.cells(program, np.unique(np.linspace(0, plan.cells_per_program - 1, PROBES).astype(int)))


def digest(leaves: list[np.ndarray]) -> list[list[float]]:
    """For each output, the sum of its finite entries and of their sizes."""
    finite = [np.nan_to_num(np.real(leaf).astype(float), posinf=0, neginf=0) for leaf in leaves]
    return [[float(np.nan_to_num(x.sum())), float(np.nan_to_num(np.abs(x).sum()))] for x in finite]


def same_results(stored: list, found: list, dtypes: list[np.dtype], same_setting: bool) -> bool:
    tolerance = np.array([[1e-6 if same_setting and dtype == np.float64 else 1e-3] for dtype in dtypes])
    old, new = np.array(stored), np.array(found)
    return old.shape == new.shape and bool((np.abs(old - new) <= tolerance * old[..., 1:]).all())
