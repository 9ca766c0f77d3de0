"""Results with a row for each cohort, which take room only for the cohorts that can exist."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxcausal.inference.cells import Schedule
from jaxcausal_kernels import loops

Visit = Callable[[PyTree, Array], tuple[PyTree, PyTree]]


def cohort_starts(schedule: Schedule) -> Int[Array, " cohort"]:
    """In order, and then -1. There is a place for each time or each unit, whichever are fewer."""
    return jnp.flatnonzero(schedule.cohorts, size=min(schedule.treated.shape), fill_value=-1).astype(
        jnp.int32
    )


def for_cohorts(visit: Visit, shared: PyTree, starts: Int[Array, " cohort"]) -> tuple[PyTree, PyTree]:
    """`loops.for_selected`, with `visit(shared, start)` for each cohort."""
    return loops.for_selected(partial(_at_start, visit), (shared, starts), starts >= 0)


def _at_start(visit: Visit, both: tuple[PyTree, Array], row: Array) -> tuple[PyTree, PyTree]:
    return visit(both[0], both[1][row])


def by_start(rows: PyTree, starts: PyTree, blank: float) -> PyTree:
    """From (..., cohort, time) to a row for every time, of NumPy's arrays or JAX's."""
    library: Any = np if isinstance(rows, np.ndarray) else jnp
    matches = starts[..., None, :] == library.arange(rows.shape[-1])[:, None]
    found = library.take_along_axis(rows, matches.argmax(axis=-1)[..., None], axis=-2)
    return library.where(matches.any(axis=-1)[..., None], found, blank)
